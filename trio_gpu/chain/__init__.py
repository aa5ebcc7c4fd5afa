"""The data path of one run: calibrate, order, sort, fit and reduce.

Every step has `push(blocks, ends)`, which gives what those blocks complete and keeps the rest for the next push.
A file's blocks all go into one push. An acquisition has a push for each batch, and stores the steps' state between.
"""
