"""The tunable constants of the judge of records. None has a unit."""

#: The readings over which a sensor's recent mean and noise are taken. A jump or a repeated value
#: that lasts as long is taken to be there to stay.
WINDOW = 30
#: A sensor is distrusted beyond this many standard deviations.
LIMIT = 4.0
#: A record loses weight from this many standard errors on, well before it is distrusted.
SHOULDER = 2.8
#: The sums keep the last 1 / FORGET of an agent's life, so a verdict soon reaches back in time.
FORGET = 6.0
#: Votes whose logarithms lie this near a median are averaged, which keeps it from jittering.
TIE = 1.0
