-- A matrix is named 'tenant:hash'. 'ps:users:NAME' holds the live jobs that need a matrix or an earlier job.
local function matrix_key(name) return 'ps:matrix:' .. name end
local function in_use(name) return call('EXISTS', 'ps:users:' .. name) == 1 end

local function touch_matrix(name)
  call('ZADD', 'ps:matrix-used', 'XX', text(now), name)
end

local function drop_matrix(name)
  local tenant, hash = string.match(name, '^(.*):(.*)$')
  discard(call('HGET', matrix_key(name), 'blob'))
  refund(tenant, matrix_key(name))
  call('DEL', matrix_key(name))
  call('ZREM', 'ps:matrices:' .. tenant, hash)
  call('ZREM', 'ps:matrix-used', name)
end

-- A matrix that is stored already takes no more room.
function ops.matrix_fits()
  return call('EXISTS', matrix_key(a.tenant .. ':' .. a.hash)) == 1 or has_room(a.bytes)
end

function ops.add_matrix()
  local name = a.tenant .. ':' .. a.hash
  if not ops.matrix_fits() then
    discard(a.blob)
    return 'no room'
  end
  discard(call('HGET', matrix_key(name), 'blob'))  -- the new copy replaces one that may have decayed
  keep(a.blob)
  call('HSET', matrix_key(name), 'blob', a.blob, 'info', a.info)
  refund(a.tenant, matrix_key(name))
  charge(a.tenant, matrix_key(name), a.bytes)
  call('ZADD', 'ps:matrices:' .. a.tenant, 'NX', call('INCR', 'ps:sequence'), a.hash)
  call('ZADD', 'ps:matrix-used', text(now), name)
end

function ops.matrix()
  if a.touch then touch_matrix(a.name) end
  return call('HMGET', matrix_key(a.name), 'info', 'blob')
end

function ops.delete_matrix()
  if call('EXISTS', matrix_key(a.name)) == 0 then return 'unknown' end
  if in_use(a.name) then return 'in use' end
  drop_matrix(a.name)
end

function ops.matrix_damaged()
  if call('HGET', matrix_key(a.name), 'blob') == a.blob then drop_matrix(a.name) end
end

local function page(key, describe)
  local found = call('ZREVRANGEBYSCORE', key, a.before and '(' .. a.before or '+inf', '-inf', 'WITHSCORES',
                     'LIMIT', 0, a.limit + 1)
  local items = {}
  for i = 1, math.min(#found, 2 * a.limit), 2 do items[#items + 1] = describe(found[i]) end
  return {items, #found > 2 * a.limit and found[2 * a.limit]}
end

function ops.matrices()
  return page('ps:matrices:' .. a.tenant, function(hash)
    return call('HGET', matrix_key(a.tenant .. ':' .. hash), 'info')
  end)
end
