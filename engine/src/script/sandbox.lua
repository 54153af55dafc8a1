-- Builds the globals that scripts see. It runs once, with Lua's own globals.
--
-- `ours` holds the functions written in Rust, by library. `guard(name, f)` wraps `f` in the guard
-- of that name. `hidden` maps each read-only proxy to its real table.
local ours, guard, hidden, refuse_write, refuse_read, is_stopping = ...
local error, pairs, setmetatable, type, xpcall = error, pairs, setmetatable, type, xpcall

-- Stock Lua has no read-only tables, so a script gets an empty proxy that forwards reads.
local function proxy(real, shown_metatable)
  local metatable = { __index = real, __newindex = refuse_write, __metatable = shown_metatable }
  local front = setmetatable({}, metatable)
  hidden[front] = real
  return front, metatable
end

local blank, blank_metatable = proxy({})
blank_metatable.__metatable = blank

local function read_only(real)
  return proxy(real, blank)
end

local function strict(real)
  return setmetatable(real, { __index = refuse_read })
end

-- getfenv, setfenv and newproxy would let one script leave code for another (CVE-2025-46818).
local globals = {}
for name in ([[assert collectgarbage error gcinfo getmetatable ipairs next pairs rawequal rawget
    rawset select setmetatable tonumber tostring type unpack _VERSION]]):gmatch("%S+") do
  globals[name] = guard(name, _G[name])
end
for name, native in pairs(ours.base) do
  globals[name] = native
end

-- The hook is off while an error that it raised is handled, so the script's own handler must not
-- run then: nothing could stop it.
function globals.xpcall(body, handler)
  return xpcall(body, function(failure)
    if is_stopping() then return failure end
    return handler(failure)
  end)
end

for _, library in pairs({ "coroutine", "math", "string", "table" }) do
  local real = _G[library]
  for name, value in pairs(real) do
    real[name] = (ours[library] or {})[name] or guard(library .. "." .. name, value)
  end
  globals[library] = read_only(real)
end
for _, library in pairs({ "bit", "cjson", "cmsgpack", "redis", "struct" }) do
  globals[library] = read_only(ours[library])
end
-- Valkey's name for it, which the function libraries in its snapshots use.
globals.server = globals.redis

-- Lua's own `wrap` would resume without the guard.
local create, resume = coroutine.create, coroutine.resume
local function results(ok, ...)
  if ok then return ... end
  error((...), 0)
end
function coroutine.wrap(body)
  local thread = create(body)
  return function(...) return results(resume(thread, ...)) end
end

string.gfind = string.gmatch

-- For `string.gsub`.
function hidden.index(table, key) return table[key] end

-- Lua creates these strings where nothing would catch a failed allocation, so intern them now.
hidden.messages = {
  "C stack overflow", "cannot resume non-suspended coroutine", "error in error handling",
}

getmetatable("").__metatable = read_only({ __index = globals.string })

local front, metatable = read_only(strict(globals))
globals._G = front
local loading = read_only(strict(ours.loading))
local library_globals = strict({ redis = loading, server = loading })
return globals, library_globals, metatable, front
