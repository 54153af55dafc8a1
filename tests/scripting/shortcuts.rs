//! Our shortcuts for Lua's built-ins give what the built-ins give. Each script reaches the built-in
//! by a form that the shortcut leaves alone.

use crate::support::{Server, seed};

/// Runs `body` with many random values of `x`, of every size and with any number of digits.
#[track_caller]
fn for_random_numbers(body: &str) {
    let script = format!(
        "math.randomseed(ARGV[1])
        for _ = 1, 20000 do
            local digits = ('%.0f'):format(math.random(0, 10 ^ math.random(0, 17)))
            local x = (digits .. 'e' .. math.random(-22, 4)) * (math.random(0, 1) * 2 - 1)
            if math.random(4) == 1 then x = x * math.random() end
            {body}
        end
        return 'same'"
    );
    let server = Server::start();
    let mut client = server.client();
    client.send_words(&["EVAL", &script, "0", &seed().to_string()]);
    assert_eq!(client.read_text(), "$4 same");
}

#[test]
fn tostring_writes_a_number_as_concatenation_does() {
    for_random_numbers("assert(tostring(x) == x .. '', x)");
}

#[test]
fn tonumber_reads_what_it_reads_in_base_ten() {
    for_random_numbers(
        "local tail = ({'', '', '.', ' ', 'x'})[math.random(5)]
        local text = ('%.' .. math.random(0, 18) .. 'f'):format(x) .. tail
        assert(tonumber(text) == tonumber(text, 10), text)",
    );
}

#[test]
fn format_writes_what_it_writes_with_a_width() {
    for_random_numbers(
        "local text = ({'a', 'a\\0b', '%d', '17'})[math.random(4)]
        assert(('%d:%s %s.'):format(x, x, text) == ('%1d:%1s %1s.'):format(x, x, text), x)",
    );
}

#[test]
fn json_has_the_numbers_that_lua_writes_and_reads() {
    for_random_numbers(
        "assert(cjson.encode(x) == x .. '', x)
        assert(cjson.decode(x .. '') == tonumber(x .. '', 10), x)",
    );
}
