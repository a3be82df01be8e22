"""The algorithms. Each is a pass, which takes the `State` of one problem to a new point.

A pass stops by a cheap rule of its own, and never decides that a solve has succeeded.
"""
