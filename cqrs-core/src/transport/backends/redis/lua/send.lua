-- Adds messages. Takes each message and its delay. An entry is kept only for the groups that exist.
if ARGV[3] == '1' then own_group(true) end
for at = 4, #ARGV, 2 do add(ARGV[at], ARGV[at + 1]) end
