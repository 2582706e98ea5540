-- A job is a hash. Its 'head' is JSON in which only the name can change; 'needs' lists what it keeps from expiring.
local function view(id)
  return call('HMGET', job_key(id), 'head', 'status', 'created', 'worker', 'attempts', 'progress', 'result', 'error')
end

local function owned(id) return field(id, 'tenant') == a.tenant end

-- Each tenant's jobs that can start are in a line of their own, and 'ps:lines' names the tenants that have any.
-- The stream holds them all too, since idle workers wait on it.
local function line_key(tenant) return 'ps:line:' .. tenant end

local function line_up(id)
  local tenant = field(id, 'tenant')
  call('ZADD', line_key(tenant), call('INCR', 'ps:sequence'), id)
  call('SADD', 'ps:lines', tenant)
end

local function mark_waiting(id)
  call('SADD', 'ps:waiting', id)
  call('SADD', 'ps:waiting:' .. field(id, 'tenant'), id)
end

local function enqueue(id)
  line_up(id)
  local entry = call('XADD', 'ps:queue', '*', 'job', id, 'matrices', field(id, 'matrices'))
  call('HSET', job_key(id), 'entry', entry, 'queued', text(now))
end

local function dequeue(id)
  local entry, tenant = unpack(call('HMGET', job_key(id), 'entry', 'tenant'))  -- a sweep's later steps have no entry
  if entry then
    call('ZREM', line_key(tenant), id)
    if call('EXISTS', line_key(tenant)) == 0 then call('SREM', 'ps:lines', tenant) end
    call('XDEL', 'ps:queue', entry)
    call('HDEL', job_key(id), 'entry')
  end
  call('SREM', 'ps:waiting', id)
  call('SREM', 'ps:waiting:' .. tenant, id)
end

local function stop_running(id)
  call('HDEL', job_key(id), 'progress')
  call('HDEL', 'ps:running', id)
end

-- The only way that a job ends. The later steps of a sweep end with a step that has no solution to pass on.
local function close(id, status, error)
  while id do
    local before, needs, following = unpack(call('HMGET', job_key(id), 'status', 'needs', 'next'))
    if not is_live(before) then return end
    if before == 'queued' then dequeue(id) else stop_running(id) end
    call('HSET', job_key(id), 'status', status)
    if error then call('HSET', job_key(id), 'error', error) end
    for name in string.gmatch(needs, '%S+') do
      call('SREM', 'ps:users:' .. name, id)
      touch_matrix(name)
    end
    call('ZADD', 'ps:job-ended', text(now), id)
    call('PUBLISH', 'ps:events', id .. ' ' .. cjson.encode(view(id)))  -- so that a waiter need not ask again
    if status == 'finished' then return end
    count('outcome:' .. status)
    id, error = following, error and 'an earlier step of the sweep failed'
  end
end

local function drop_job(id)
  discard(field(id, 'task_blob'))
  discard(field(id, 'solution_blob'))
  call('ZREM', 'ps:jobs:' .. field(id, 'tenant'), id)
  call('ZREM', 'ps:named:' .. field(id, 'tenant'), id)
  call('ZREM', 'ps:job-ended', id)
  refund(field(id, 'tenant'), job_key(id))
  call('DEL', job_key(id))
end

local function views(ids)
  local out = {}
  for i, id in ipairs(ids) do out[i] = view(id) end
  return out
end

local function repeated()
  local earlier = a.idempotency and call('GET', a.idempotency)
  if not earlier then return nil end
  earlier = cjson.decode(earlier)
  if earlier.fingerprint ~= a.fingerprint then return {'other request'} end
  if field(earlier.ids[1], 'status') then return {'ok', views(earlier.ids)} end
end

function ops.repeated() return repeated() end

-- Several jobs form a chain, of which only the first is in the stream. Sending the same call twice does no harm.
function ops.submit()
  local ids = {}
  for i, job in ipairs(a.jobs) do ids[i] = job.id end
  if field(ids[1], 'status') then return {'ok', views(ids)} end
  local earlier = repeated()
  if earlier then return earlier end
  local start = a.jobs[1].warm
  if start and not (owned(start) and field(start, 'status') == 'finished') then return {'no start', start} end
  if call('SCARD', 'ps:waiting') + #ids > a.max_queue then return {'full'} end
  if call('SCARD', 'ps:waiting:' .. a.tenant) + #ids > a.max_key_jobs then return {'key full'} end
  if not has_room(a.bytes) then return {'no room'} end
  for name in string.gmatch(a.matrices, '%S+') do
    if call('EXISTS', matrix_key(name)) == 0 then return {'no matrix', name} end
  end
  for i, job in ipairs(a.jobs) do
    local key, needs = job_key(job.id), a.matrices .. (job.warm and ' ' .. job.warm or '')
    call('HSET', key, 'head', job.head, 'tenant', a.tenant, 'status', 'queued', 'created', text(now), 'attempts', 0,
         'matrices', a.matrices, 'needs', needs, job.blob and 'task_blob' or 'task', job.blob or ARGV[2 + i])
    keep(job.blob)
    charge(a.tenant, key, job.bytes)
    if a.seconds then call('HSET', key, 'seconds', a.seconds) end
    if job.warm then call('HSET', key, 'warm', job.warm) end
    if ids[i + 1] then call('HSET', key, 'next', ids[i + 1]) end
    for name in string.gmatch(needs, '%S+') do call('SADD', 'ps:users:' .. name, job.id) end
    mark_waiting(job.id)
    local place = call('INCR', 'ps:sequence')
    call('ZADD', 'ps:jobs:' .. a.tenant, place, job.id)
    if job.named then call('ZADD', 'ps:named:' .. a.tenant, place, job.id) end
  end
  enqueue(ids[1])
  if a.idempotency then
    call('SET', a.idempotency, cjson.encode({fingerprint = a.fingerprint, ids = ids}), 'PX', math.ceil(a.ttl * 1000))
  end
  return {'ok', views(ids)}
end

function ops.views()
  local out = {}
  for i, id in ipairs(a.ids) do out[i] = owned(id) and view(id) end
  return out
end

function ops.parts()
  if owned(a.id) then return call('HMGET', job_key(a.id), unpack(a.fields)) end
end

function ops.jobs() return page((a.named and 'ps:named:' or 'ps:jobs:') .. a.tenant, view) end

function ops.rename()
  if not owned(a.id) then return false end
  call('HSET', job_key(a.id), 'head', a.head)
  call('ZREM', 'ps:named:' .. a.tenant, a.id)
  if a.named then call('ZADD', 'ps:named:' .. a.tenant, call('ZSCORE', 'ps:jobs:' .. a.tenant, a.id), a.id) end
  return view(a.id)
end

function ops.cancel()
  if not owned(a.id) then return false end
  close(a.id, 'cancelled')
  return view(a.id)
end

function ops.delete_job()
  if not owned(a.id) then return 'unknown' end
  close(a.id, 'cancelled')
  drop_job(a.id)
end

-- Expire what is old and that no live job needs, and hand out the blobs to delete.
function ops.tidy()
  for _, kind in ipairs({{'ps:job-ended', a.job_ttl, drop_job}, {'ps:matrix-used', a.matrix_ttl, drop_matrix}}) do
    for _, name in ipairs(call('ZRANGEBYSCORE', kind[1], '-inf', text(now - kind[2]), 'LIMIT', 0, 2000)) do
      if in_use(name) then call('ZADD', kind[1], text(now), name) else kind[3](name) end
    end
  end
  return call('ZRANGEBYSCORE', 'ps:trash', '-inf', text(now), 'LIMIT', 0, 2000)
end

function ops.deleted() call('ZREM', 'ps:trash', unpack(a.blobs)) end
