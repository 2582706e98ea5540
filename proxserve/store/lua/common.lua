-- Every change of state is one call of this script, so it is atomic. ARGV[1] names the operation, ARGV[2] is its
-- arguments as JSON, and further ARGV are binary payloads. docs/storage.md lists the keys.
local a = cjson.decode(ARGV[2])
local call = redis.call
local clock = call('TIME')
local now = clock[1] + clock[2] / 1e6
local ops = {}

local function text(number) return string.format('%.6f', number) end
local function job_key(id) return 'ps:job:' .. id end
local function field(id, name) return call('HGET', job_key(id), name) end
local function count(name) call('HINCRBY', 'ps:counts', name, 1) end
local function is_live(status) return status == 'queued' or status == 'running' end

local function discard(blob)
  if blob then call('ZADD', 'ps:trash', text(now), blob) end
end

-- A blob is listed as trash before it is written, so one that no record ever claims is collected.
local function keep(blob)
  if blob then call('ZREM', 'ps:trash', blob) end
end

function ops.reserve()
  call('ZADD', 'ps:trash', text(now + 86400), a.blob)
end

-- Each version only adds to the one before, so raising the number is the whole migration.
function ops.open()
  if tonumber(call('GET', 'ps:format') or 0) < a.version then call('SET', 'ps:format', a.version) end
  return call('GET', 'ps:format')
end

-- The name of the storage's marker. The first that a front end offers is kept.
function ops.marker()
  return call('GET', 'ps:marker') or (a.offer and call('SET', 'ps:marker', a.offer) and a.offer)
end
