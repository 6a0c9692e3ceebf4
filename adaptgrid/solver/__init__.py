"""From a problem to its solution.

solve     checks the request and picks a route    plans     turns settings or a tolerance into a run
control   repeats runs on a line till they agree  ladder    the same in several dimensions
verdict   what two runs say about the error       norms     distances between functions
march     the loop: step, adapt, record           clocks    fixed and automatic steps
monitor   what a mesh has to resolve              echoes    where a kernel throws narrow features
events    when the data change abruptly           runner    progress, and the checkpoint
solution  the result
"""
