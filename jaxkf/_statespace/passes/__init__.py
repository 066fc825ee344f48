"""The loops over a series. They know nothing of the shortcuts, which wrap them from outside.

`forward` is the filter and `backward` the smoother. `sequential` and `parallel` make whole passes
of them, from arrays to arrays. `tasks` and `score` are what users ask for.
"""
