"""The tunable constants of `Trust` on gradients. None has a unit. They are read at call time."""

#: Rounds that a record covers. More resolve a smaller bias, and make a repaired agent wait longer.
WINDOW = 100
#: Doubt begins this far above the typical agent. A quarter of the agents can drag the model until
#: they score only three times as much, so 1 + MARGIN must stay well below that.
MARGIN = 0.5
#: No honest difference is taken to reach this multiple of the typical agent.
LIMIT = 8.0
#: Rounds over which a steady bias comes to count as a difference. The others' records must have
#: forgotten it by then, which takes a few windows.
TRIAL = 300
#: Wider gradients are folded to this many columns. A prime lines up with no layer's rows.
COLUMNS = 1021
#: The part of their weight that a distrusted agent's links keep, so that the graph stays connected.
RELAY = 0.2
