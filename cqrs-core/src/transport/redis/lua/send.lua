-- Takes a message and its delay, for each.
for at = 3, #ARGV, 2 do add(ARGV[at], ARGV[at + 1]) end
