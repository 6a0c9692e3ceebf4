"""From a problem to its solution.

solve     checks the request and picks a route    control   repeats runs until they agree
plans     turns settings or a tolerance into one  march     the loop: step, adapt, record
clocks    fixed and automatic steps               events    when the data change abruptly
monitor   what a mesh has to resolve              runner    progress, and the checkpoint
solution  the result                              norms     distances between functions
"""
