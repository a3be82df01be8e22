"""Running a job that is written for one problem on all the members of a batch.

`stacks` collects the members from any nesting of `vmap`, and `members` runs them.
"""
