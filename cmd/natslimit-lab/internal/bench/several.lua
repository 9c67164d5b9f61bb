-- Several sliding windows, charged together or not at all. Each is counted as in sliding.lua.
-- KEYS are the counters. ARGV holds the cost, and then each counter's limit and window in milliseconds.
-- The reply is allowed (1 or 0), the least that remains, and the milliseconds until that counter's epoch ends.
local cost = tonumber(ARGV[1])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local least, leastLeft, begun = math.huge, 0, {}
for i, key in ipairs(KEYS) do
  local limit, window = tonumber(ARGV[2 * i]), tonumber(ARGV[2 * i + 1])
  local epoch, left = math.floor(now / window), window - now % window
  local held = redis.call('HMGET', key, 'e', 'c', 'p')
  local age, current, previous = held[1] and epoch - held[1], 0, 0
  if age == 0 then
    current, previous = tonumber(held[2]), tonumber(held[3])
  else
    previous = age == 1 and tonumber(held[2]) or 0
    begun[i] = {epoch, previous, left + window}
  end
  local room = math.floor(limit - current - previous * left / window)
  if room < least then
    least, leastLeft = room, left
  end
end
if cost > least then
  return {0, math.max(least, 0), leastLeft}
end

for i, key in ipairs(KEYS) do
  if begun[i] then
    redis.call('HSET', key, 'e', begun[i][1], 'c', ARGV[1], 'p', begun[i][2])
    redis.call('PEXPIRE', key, begun[i][3])
  else
    redis.call('HINCRBY', key, 'c', ARGV[1])
  end
end
return {1, least - cost, leastLeft}
