-- Reads a page of the stream for an operator. `section` is 'all' for the entries that the group has yet
-- to acknowledge, newest first, or 'ready' or 'running' for some of them, oldest first.
-- Returns the last id that it has looked at, or '' at the end, and the entries.
local section, cursor, usual_lease = ARGV[3], ARGV[4], ARGV[5]
local most, bytes, budget = tonumber(ARGV[6]), tonumber(ARGV[7]), 1000
local ours, found = groups(), {}
local last = ours and ours['last-delivered-id'] or '0-0'

-- Entries are read with their bodies, so in small batches.
local BATCH = 25

-- Adds the entry if it is wanted. Returns whether the page is full.
---@param entry table|nil nil for one that has been deleted, or is not in the section
---@param id string
---@return boolean
local function visit(entry, id)
  local text = entry and table.concat(entry[2])
  local is_wanted = entry and #ARGV == 7
  for at = 8, entry and #ARGV or 0 do is_wanted = is_wanted or text:find(ARGV[at], 1, true) end
  if is_wanted then found[#found + 1] = entry end
  cursor, budget, bytes = id, budget - 1, bytes - (text and #text or 0)
  return #found == most or budget == 0 or bytes <= 0
end

---@param first string
---@return string the bound of a range that goes on after the cursor
local function from(first)
  return cursor == '' and first or '(' .. cursor
end

if section == 'all' then
  repeat
    local batch = redis.call('XREVRANGE', stream, from('+'), '-', 'COUNT', BATCH)
    for _, entry in ipairs(batch) do
      local id = entry[1]
      local is_open = is_before(last, id) or redis.call('XPENDING', stream, group, id, id, 1)[1]
      if visit(is_open and entry or nil, id) then return { cursor, found } end
    end
  until #batch < BATCH
  return { '', found }
end

for _, old in ipairs(ours and redis.call('XPENDING', stream, group, from('-'), '+', budget) or {}) do
  local id = old[1]
  if is_before(last, id) then break end
  local is_in_section = (old[3] < lease_of(old[2], usual_lease)) == (section == 'running')
  if visit(is_in_section and redis.call('XRANGE', stream, id, id)[1] or nil, id) then return { cursor, found } end
end
if section == 'running' then return { '', found } end

if cursor == '' or is_before(cursor, last) then cursor = last end
repeat
  local batch = redis.call('XRANGE', stream, from('-'), '+', 'COUNT', BATCH)
  for _, entry in ipairs(batch) do
    if visit(entry, entry[1]) then return { cursor, found } end
  end
until #batch < BATCH
return { '', found }
