-- Format 1 had one queue for all tenants, and no accounts. The sizes of its jobs' blobs are unknown, and count as 0.
local function from_format_1()
  for _, entry in ipairs(call('XRANGE', 'ps:queue', '-', '+')) do line_up(entry[2][2]) end
  for _, id in ipairs(call('SMEMBERS', 'ps:waiting')) do call('SADD', 'ps:waiting:' .. field(id, 'tenant'), id) end
  for _, name in ipairs(call('ZRANGE', 'ps:matrix-used', 0, -1)) do
    local info, bytes = unpack(call('HMGET', matrix_key(name), 'info', 'bytes'))
    if not bytes then
      info = cjson.decode(info)
      local entries = info.sparse and 2 * info.nnz or info.shape[1] * info.shape[2]
      charge(string.match(name, '^(.*):'), matrix_key(name), entries * (info.dtype == 'float32' and 4 or 8))
    end
  end
end

function ops.open()
  local found = tonumber(call('GET', 'ps:format') or 0)
  if found == 1 then from_format_1() end
  if found < a.version then call('SET', 'ps:format', a.version) end
  return call('GET', 'ps:format')
end
