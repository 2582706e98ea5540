-- 'ps:workers' scores each worker by the end of its lease. A running job belongs to a worker for one numbered attempt,
-- and only that attempt may report on it or end it.
local SCAN, MOST_ATTEMPTS, SHORTEST_WAIT, IDLE_HOLDER_WAIT = 100, 3, 0.05, 1
local LATENCY_BOUNDS = {0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600}

local function worker_key(worker) return 'ps:worker:' .. worker end
local function holds_key(worker) return 'ps:holds:' .. worker end
local function live_workers() return call('ZRANGEBYSCORE', 'ps:workers', text(now), '+inf') end

local function current_job(worker)
  local id = call('HGET', worker_key(worker), 'job')
  return id and call('HGET', 'ps:running', id) == worker and id
end

local function is_mine()
  return call('HGET', 'ps:running', a.id) == a.worker and field(a.id, 'turn') == tostring(a.turn)
end

-- Without a cause the job was handed back, which does not count against it.
local function requeue(id, cause)
  local deaths = call('HINCRBY', job_key(id), 'deaths', cause and 1 or 0)
  if deaths >= MOST_ATTEMPTS then
    return close(id, 'failed', 'the job was tried ' .. deaths .. ' times, and each time it lost its worker. The last '
      .. cause .. '. If memory ran out, use a larger worker, precision float32 or projector indirect')
  end
  stop_running(id)
  call('HSET', job_key(id), 'status', 'queued')
  call('HDEL', job_key(id), 'worker')
  mark_waiting(id)
  count('requeued')
  enqueue(id)
end

local function retire(worker, cause)
  local id = current_job(worker)
  call('ZREM', 'ps:workers', worker)
  call('DEL', worker_key(worker), holds_key(worker))
  if id then requeue(id, cause) end
  return id
end

function ops.retire() return retire(a.worker, a.cause) end

function ops.reap()
  local moved = {}
  for _, worker in ipairs(call('ZRANGEBYSCORE', 'ps:workers', '-inf', '(' .. text(now))) do
    moved[#moved + 1] = retire(worker, 'stopped answering') or nil
  end
  return moved
end

function ops.renew()
  call('ZADD', 'ps:workers', text(now + a.lease), a.worker)
  call('HSET', worker_key(a.worker), 'info', a.info)
end

local function note_cache()
  call('DEL', holds_key(a.worker))
  for matrices, seconds in pairs(a.holds) do call('HSET', holds_key(a.worker), matrices, text(seconds)) end
  call('HSET', worker_key(a.worker), 'bytes', text(a.bytes))
end

local function assignment(id)
  local fields = call('HMGET', job_key(id), 'turn', 'matrices', 'task', 'task_blob', 'warm', 'waited', 'next', 'seconds')
  local warm = fields[5]
  return {'job', id, fields, warm and warm ~= a.last and call('HMGET', job_key(warm), 'solution', 'solution_blob')}
end

local function begin_attempt(id, queued)
  dequeue(id)
  local turn = call('HINCRBY', job_key(id), 'attempts', 1)
  call('HSET', job_key(id), 'status', 'running', 'worker', a.worker, 'waited', text(now - queued), 'turn', turn)
end

local function assign(id, queued)
  begin_attempt(id, queued)
  call('HSET', 'ps:served', field(id, 'tenant'), text(now))
  call('HSET', 'ps:running', id, a.worker)
  call('HSET', worker_key(a.worker), 'job', id)
  local reply = assignment(id)
  call('HSETNX', holds_key(a.worker), reply[3][2], 0.25)
  return reply
end

-- Seconds until this worker may take a job on these matrices. It leaves the job to a live holder until waiting has
-- cost as much as preparing anew would.
local function patience(matrices)
  if call('HEXISTS', holds_key(a.worker), matrices) == 1 then return 0 end
  local longest = 0
  for _, worker in ipairs(live_workers()) do
    local setup = tonumber(call('HGET', holds_key(worker), matrices))
    if setup then longest = math.max(longest, setup, current_job(worker) and SHORTEST_WAIT or IDLE_HOLDER_WAIT) end
  end
  return longest
end

-- Those with jobs that can start: first who has the fewest running, and then who was served longest ago.
local function tenants_in_turn()
  local tenants, running, served = call('SMEMBERS', 'ps:lines'), {}, {}
  if #tenants < 2 then return tenants end
  for _, id in ipairs(call('HKEYS', 'ps:running')) do
    local tenant = field(id, 'tenant')
    running[tenant] = (running[tenant] or 0) + 1
  end
  for _, tenant in ipairs(tenants) do served[tenant] = tonumber(call('HGET', 'ps:served', tenant) or 0) end
  table.sort(tenants, function(one, other)
    if running[one] ~= running[other] then return (running[one] or 0) < (running[other] or 0) end
    return served[one] < served[other]
  end)
  return tenants
end

-- A call from the solving process also shows that the worker lives.
local function claim()
  if tonumber(call('ZSCORE', 'ps:workers', a.worker) or 0) <= now then ops.renew() end
  local id = current_job(a.worker)
  if id then return assignment(id) end  -- the reply to an earlier call was lost
  local waits, soonest = {}, a.idle
  for _, tenant in ipairs(tenants_in_turn()) do
    for _, job in ipairs(call('ZRANGE', line_key(tenant), 0, SCAN - 1)) do
      local matrices, queued = unpack(call('HMGET', job_key(job), 'matrices', 'queued'))
      waits[matrices] = waits[matrices] or patience(matrices)
      if waits[matrices] == 0 or queued + waits[matrices] <= now then return assign(job, queued) end
      soonest = math.min(soonest, queued + waits[matrices] - now)
    end
  end
  local gone, held = {}, call('HKEYS', holds_key(a.worker))
  for _, matrices in ipairs(held) do
    for name in string.gmatch(matrices, '%S+') do
      if call('EXISTS', matrix_key(name)) == 0 then gone[#gone + 1] = matrices end
    end
  end
  local newest = call('XREVRANGE', 'ps:queue', '+', '-', 'COUNT', 1)[1]
  return {'wait', text(soonest), newest and newest[1] or '0', gone, #held}
end

function ops.claim()
  if a.holds then note_cache() end
  return claim()
end

-- The job that this one started from, and its solution.
function ops.start_of()
  local warm = field(a.id, 'warm')
  return warm and {warm, call('HMGET', job_key(warm), 'solution', 'solution_blob')}
end

function ops.progress()
  if not is_mine() then return 'lost' end
  call('HSET', job_key(a.id), 'progress', a.progress)
  call('PUBLISH', 'ps:events', a.id)
end

function ops.hand_back()
  if is_mine() then requeue(a.id) end
end

-- The storage is out of reach. The job waits for it, but not for ever.
function ops.put_off()
  if not is_mine() then return end
  call('HSETNX', job_key(a.id), 'put_off', text(now))
  if now - field(a.id, 'put_off') > a.patience then close(a.id, 'failed', a.error) else requeue(a.id) end
end

function ops.fail()
  if is_mine() then close(a.id, 'failed', a.error) end
end

-- The steps of a sweep that wait behind this job, with their tasks, as far as those are small.
function ops.steps_after()
  local steps, id = {}, field(a.id, 'next')
  while id and #steps < a.count do
    local status, task, following = unpack(call('HMGET', job_key(id), 'status', 'task', 'next'))
    if status ~= 'queued' or not task then break end
    steps[#steps + 1], id = {id, task}, following
  end
  return steps
end

local function record(answer, solution)
  local key = job_key(answer.id)
  call('HSET', key, 'result', answer.result, answer.blob and 'solution_blob' or 'solution', answer.blob or solution)
  keep(answer.blob)
  charge(field(answer.id, 'tenant'), key, answer.bytes)
  local created, following = unpack(call('HMGET', key, 'created', 'next'))
  local latency, bucket = now - created, '+Inf'
  for i = #LATENCY_BOUNDS, 1, -1 do
    if latency <= LATENCY_BOUNDS[i] then bucket = LATENCY_BOUNDS[i] end
  end
  count('latency:' .. bucket)
  call('HINCRBYFLOAT', 'ps:counts', 'latency_sum', text(latency))
  count('outcome:' .. answer.outcome)
  count('factorization:' .. answer.factorization)
  close(answer.id, 'finished')
  return following and field(following, 'status') == 'queued' and following
end

-- The first answer is the claimed job's, and the others are for the steps after it. Returns how many were accepted.
-- Also claims the next job, when asked: the next step of a sweep, unless others are waiting.
function ops.finish()
  local accepted, following = 0, is_mine() and a.id
  for i, answer in ipairs(a.answers) do
    if answer.id ~= following then break end
    if i > 1 then begin_attempt(following, now) end
    accepted, following = i, record(answer, ARGV[2 + i])
  end
  if a.holds then note_cache() end
  if following then
    if a.more and call('XLEN', 'ps:queue') == 0 then return {accepted, assign(following, now)} end
    enqueue(following)
  end
  return {accepted, a.more and claim()}
end

function ops.workers()
  local out = {}
  for i, worker in ipairs(live_workers()) do
    out[i] = {call('HMGET', worker_key(worker), 'info', 'bytes'), current_job(worker) and 1 or 0,
              call('HKEYS', holds_key(worker))}
  end
  return out
end

function ops.statistics()
  return {call('SCARD', 'ps:waiting'), call('HLEN', 'ps:running'), call('HGETALL', 'ps:counts'), 
          cjson.encode(LATENCY_BOUNDS)}
end

return ops[ARGV[1]]()
