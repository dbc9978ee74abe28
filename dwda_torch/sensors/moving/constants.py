"""The tunable constants of the judge for a moving quantity. None has a unit."""

#: The readings over which relations are learned, and for which a new one must hold to be accepted.
MEMORY = 2000
#: The readings in the running means that find a shift or noise, and the weight of a prior.
WINDOW = 20
#: The usual errors beyond which a single reading is a symptom.
SPIKE = 5.5
#: The multiple of the usual at which anything that lasts is abnormal: a mean, steps, repeats.
LIMIT = 3.0
#: The usual errors beyond which a slow mean is a drift, or a wrong gain.
DRIFT = 1.0
#: A jump that has faded excuses later ones up to this multiple of its size.
EXCUSE = 1.5
#: The multiple of its largest past excursion at which a growing error fails.
FAR = 8.0
#: The multiple of the usual distance between sensors at which no history excuses a reading.
WILD = 20.0
#: The least share of its usual rate at which a suspect sensor learns.
PLIANT = 0.4
#: Evidence is clipped at this multiple (above one) of its limit, so that any fault fades in time.
HEADROOM = 2.0
#: The vote of a distrusted sensor, which only counts where no trusted one is heard.
FLOOR = 0.01
