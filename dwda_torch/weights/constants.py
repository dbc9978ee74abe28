"""The tunable constants of `Trust` on gradients. None has a unit. They are read at call time."""

#: The weight of a round in the recent records, so about 20 rounds. A failed round costs as much.
RATE = 0.05
#: The trust that a passed round earns.
RISE = 0.02
#: Rounds that the long record covers. More resolve a smaller offset.
WINDOW = 100
#: A multiple of the expected size that needs an explanation.
FAR = 5.0
#: A multiple of the expected size that nothing explains.
WILD = 30.0
#: A multiple of the typical size from which an agent stands out.
UNUSUAL = 2.0
#: The mean cosine, between the changes of gradient and parameters, below which an agent climbs.
CLIMB = -0.36
#: The most that a round adds to the logarithm of a slow ascent.
GROWTH = 0.015
#: Up to this many parameters a model is taken to be a measurement, in which an offset is a fault.
SMALL = 100
#: No honest agent is taken to reach this multiple of the typical bias, or of the first gradients.
LIMIT = 8.0
#: Rounds over which a steady bias comes to count as a difference. The others' records must have
#: forgotten it by then, which takes a few windows.
TRIAL = 300
#: The most that an agent moves the logarithm of a median in a round.
STEP = 0.15
#: Wider gradients are folded to this many columns. A prime lines up with no layer's rows.
COLUMNS = 211
#: The part of their weight that a distrusted agent's links keep, so that the graph stays connected.
RELAY = 0.2
