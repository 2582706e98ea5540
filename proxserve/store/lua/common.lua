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

-- A full Redis refuses a script whose first write may use memory, and lets one that begins with a deletion run on.
-- These operations free memory, or keep a lease, so they begin with one.
local WHEN_FULL = {cancel = true, delete_job = true, delete_matrix = true, deleted = true, fail = true, hand_back = true,
                   matrix = true, matrix_damaged = true, reap = true, renew = true, retire = true, tidy = true}
if WHEN_FULL[ARGV[1]] then call('DEL', 'ps:nothing') end

-- A record's 'bytes' count against its tenant. Cases are recorded under 'TENANT/cases'.
local function account(tenant) return string.match(tenant, '^[^/]*') end

local function charge(tenant, key, bytes)
  call('HINCRBY', key, 'bytes', string.format('%.0f', bytes))
  call('HINCRBY', 'ps:bytes', account(tenant), string.format('%.0f', bytes))
end

local function refund(tenant, key)
  local bytes = tonumber(call('HGET', key, 'bytes') or 0)
  if bytes > 0 then charge(tenant, key, -bytes) end
end

local function has_room(bytes)
  return tonumber(call('HGET', 'ps:bytes', account(a.tenant)) or 0) + bytes <= a.max_key_bytes
end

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

function ops.discard()
  for _, blob in ipairs(a.blobs) do discard(blob) end
end

-- The name of the storage's marker. The first that a front end offers is kept.
function ops.marker()
  return call('GET', 'ps:marker') or (a.offer and call('SET', 'ps:marker', a.offer) and a.offer)
end
