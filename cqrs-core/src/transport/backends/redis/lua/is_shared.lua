-- Returns 1 if the stream has another consumer group than ours.
local ours, all = groups()
return #all > (ours and 1 or 0) and 1 or 0
