-- Follows the streams' prelude in every script on a topic. The stream there is one subscription's queue,
-- and its group is the service.
--
-- An id in the log is a time and the event's number, so the distance between two events needs no counting.
local LOG, TOPIC = KEYS[4], KEYS[5]
local SERVICE_PREFIX = 'service:'
local position_field = SERVICE_PREFIX .. group

---@param id string
---@return integer time, integer number
local function parts(id)
  local time, number = id:match('(%d+)-(%d+)')
  return tonumber(time), tonumber(number)
end

---@return string the id of the last event that was published
local function head()
  return redis.call('HGET', TOPIC, 'head') or '0-0'
end

---@return string|false the id of the last event that the subscription has got, if there is a subscription
local function position()
  return redis.call('HGET', TOPIC, position_field)
end

---@return table<string, string> the position of each service
local function positions()
  local all = {}
  for field, id in pairs(fields(redis.call('HGETALL', TOPIC))) do
    if field:sub(1, #SERVICE_PREFIX) == SERVICE_PREFIX then all[field:sub(#SERVICE_PREFIX + 1)] = id end
  end
  return all
end

---@param entry string[] the fields of an entry in the log
---@return boolean whether a publisher of ours has written it
local function is_event(entry)
  return #entry == 6 and entry[1] == 'type' and entry[3] == 'delay' and entry[5] == 'message'
end

