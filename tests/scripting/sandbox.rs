//! A script reaches nothing outside the data, leaves nothing for the next, and cannot crash the server.

use crate::support::Server;

const NO_MEMORY: &str = "-ERR Lua ran out of memory";

/// Checks that each script's reply contains the given text, and that scripts still work afterwards.
#[track_caller]
fn check(settings: &[(&str, &str)], cases: &[(&str, &str)]) {
    let server = Server::with(settings);
    let mut client = server.client();
    for (script, part) in cases {
        client.send_words(&["EVAL", script, "0"]);
        let reply = client.read_text();
        assert!(reply.contains(part), "{script:.200}\nexpected '{part}' in '{reply:.200}'");
        assert_eq!(client.run("EVAL \"return redis.call('ping')\" 0"), "+PONG");
    }
}

#[test]
fn a_script_cannot_reach_files_the_os_or_bytecode() {
    let absent = "for _, name in ipairs{'io', 'os', 'debug', 'package', 'require', 'module',
        'dofile', 'loadfile', 'print'} do assert(rawget(_G, name) == nil, name) end return 'none'";
    let by_reader = "local code = string.dump(function() end)
        return select(2, load(function() local piece = code code = nil return piece end))";
    check(
        &[],
        &[
            (absent, "$4 none"),
            ("return select(2, loadstring(string.dump(function() end)))", "binary chunk"),
            (by_reader, "binary chunk"),
            ("\x1bLuaQ", "binary chunk"),
            ("return loadstring('return os')()", "nonexistent global variable 'os'"),
        ],
    );
}

/// CVE-2025-49844.
#[test]
fn a_collection_while_loading_does_not_free_the_chunks_name() {
    let script = "for round = 1, 200 do
        local source, at = 'error(1)', 0
        local chunk = load(function()
            collectgarbage() at = at + 1
            local filler = ('z'):rep(12) .. at
            return source:sub(at, at)
        end, '=name' .. round .. '\\0tail')
        collectgarbage()
        assert(select(2, pcall(chunk)) == 'name' .. round .. ':1: 1')
    end return 'intact'";
    check(&[], &[(script, "intact")]);
}

/// CVE-2025-46817.
#[test]
fn unpack_refuses_a_range_whose_length_overflows() {
    let ranges =
        ["0, 2^31 - 1", "-2^31, 2^31 - 1", "-2, 2^31 - 1", "-2^31, 0", "'-2147483648', 2^32 + 5"];
    let scripts = ranges.map(|range| format!("return unpack({{1, 2, 3}}, {range})"));
    check(&[], &scripts.each_ref().map(|script| (&script[..], "too many results to unpack")));
}

/// CVE-2025-46818.
#[test]
fn a_script_leaves_nothing_behind_for_the_next() {
    check(
        &[],
        &[
            ("return getfenv", "nonexistent global"),
            ("return setfenv", "nonexistent global"),
            ("return newproxy", "nonexistent global"),
            ("getmetatable('').__index = {}", "readonly table"),
            ("getmetatable('').__index.len = type", "readonly table"),
            ("rawset(getmetatable(''), '__call', type)", "readonly table"),
            ("rawset(getmetatable(redis), 'x', 1)", "readonly table"),
            ("setmetatable(getmetatable(_G), {})", "readonly table"),
            ("local _, state = pairs(_G) state.tostring = nil", "$-1"),
            ("cjson.encode_max_depth(1) collectgarbage('stop')", "$-1"),
            ("return tostring(('abc'):len()) .. cjson.encode({{1}})", "3[[1]]"),
        ],
    );
}

/// CVE-2025-46819.
#[test]
fn a_long_strings_delimiter_has_a_limit() {
    let literal = |level| format!("return [{0}[text]{0}]", "=".repeat(level));
    check(
        &[],
        &[
            (&literal(1000), "$4 text"),
            (&literal(100_000), "delimiter is too long"),
            ("return select(2, loadstring('--[' .. ('='):rep(1e5)))", "delimiter is too long"),
        ],
    );
}

#[test]
fn every_way_to_use_memory_meets_the_limit() {
    let doubled = "local t = {('x'):rep(1000)} for i = 1, 15 do t = {t, t, t} end";
    let scripts = [
        "local t = {} while true do t[#t + 1] = {} end",
        "local s = 'x' while true do s = s .. s end",
        "return ('x'):rep(2^30)",
        "local s = ('x'):rep(1e4) return s:gsub('.', s)",
        "local s = ('x'):rep(1e5) local function f() return s:gsub('.', f) end return f()",
        "local s = ('x'):rep(1e4) load(function() return s end)",
        "return cjson.decode('[' .. ('0,'):rep(4e5) .. '0]')",
        "cjson.encode_sparse_array(false, 0) return cjson.encode({[2^40] = 1})",
        "return cmsgpack.unpack(struct.pack('>BI4', 0xdd, 5e5) .. ('\\1'):rep(5e5))",
        "local t = {} for i = 1, 6e4 do t[i] = '[],' end return cjson.decode('[' .. table.concat(t) .. '0]')",
        "redis.call('setrange', 'big', 5e6, 'x') return redis.call('get', 'big')",
        &format!("{doubled} return t"),
        &format!("{doubled} return cjson.encode(t)"),
        &format!("{doubled} return cmsgpack.pack(t)"),
    ];
    let cases = scripts.map(|script| (script, NO_MEMORY));
    check(&[("lua-max-memory", "4mb")], &cases);
}

#[test]
fn garbage_does_not_count_against_the_limit() {
    let script = "local s = ('x'):rep(3e5) for i = 1, 200 do local t = s .. i end return 'done'";
    check(&[("lua-max-memory", "4mb")], &[(script, "done")]);
}

#[test]
fn a_coroutine_can_be_resumed_when_memory_is_full() {
    let script = "local arguments, chain = {}
        for i = 1, 5000 do arguments[i] = i end
        local thread = coroutine.create(function() end)
        local function resume(...)
            pcall(function() while true do chain = {chain} end end)
            return coroutine.resume(thread, ...)
        end
        resume(unpack(arguments)) error('not enough memory')";
    check(&[("lua-max-memory", "2mb")], &[(script, NO_MEMORY)]);
}

#[test]
fn deep_nesting_is_an_error() {
    check(
        &[],
        &[
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local function f() assert(pcall(f)) end f()", "stack overflow"),
            ("local function f() ('x'):gsub('.', f) end f()", "stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
            ("return select(2, loadstring('return ' .. ('('):rep(1e5)))", "too many syntax levels"),
            ("return ('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
            ("return cmsgpack.unpack(('\\145'):rep(1e6))", "nested too deeply"),
            ("cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e6))", "too many nested"),
            ("cjson.encode_max_depth(1e9) local t = {} t.t = t return cjson.encode(t)", "nesting"),
            ("return cmsgpack.unpack(('\\1'):rep(9000))", "stack overflow"),
            ("return struct.unpack(('b'):rep(9000), ('x'):rep(9000))", "stack overflow"),
        ],
    );
}

#[test]
fn a_reply_that_holds_itself_ends_in_an_error() {
    let server = Server::start();
    let mut client = server.client();
    client.send("EVAL \"local t = {} t[1] = t return t\" 0\nQUIT");
    let replies = std::io::read_to_string(&client.stream).unwrap();
    assert_eq!(replies.trim_start_matches("*1\r\n"), "-ERR reached lua stack limit\r\n+OK\r\n");
}

#[test]
fn a_weak_table_makes_a_well_formed_reply() {
    let script = "local weak = setmetatable({}, {__mode = 'v'})
        local held = {} for i = 1, 3000 do held[i] = {{}} weak[i] = held[i] end
        return {{map = weak}, 'end'}";
    check(&[], &[(script, "$3 end"); 20]);
}

#[test]
fn small_scripts_keep_the_interpreter_small() {
    let server = Server::start();
    let mut client = server.client();
    for _ in 0..30 {
        client.run(&"EVAL \"return redis.call('incr', KEYS[1])\" 1 n\n".repeat(50));
        assert!(client.info("used_memory_lua").parse::<usize>().unwrap() < 100_000);
    }
}

#[test]
fn extreme_numbers_cause_no_long_loop() {
    // Lua looks for a table's end at each power of two.
    let fields: String = (0..30).map(|power| format!("[{}] = 1, ", 1 << power)).collect();
    let sparse = format!("local t = {{{fields}}}");
    check(
        &[],
        &[
            ("return #(''):rep(2^31 - 1)", ":0"),
            ("table.insert({}, -2^31 + 2, 1)", "position out of bounds"),
            (&format!("{sparse} table.remove(t, 1)"), "position out of bounds"),
            (&format!("{sparse} table.foreachi(t, rawequal)"), "position out of bounds"),
            ("return bit.tohex(255, -2^31)", "000000FF"),
            ("return struct.unpack('dc0', struct.pack('d', 1e300))", "too short"),
        ],
    );
}
