own_group(true)
