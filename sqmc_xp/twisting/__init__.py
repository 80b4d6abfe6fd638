"""The twist: learning from the whole series where a filter's particles should go.

It follows efficient importance sampling (Richard & Zhang 2007) and the iterated auxiliary filter
(Guarniero, Johansen & Lee 2017), but twists a step's noise and not its state. A step is
``x = move(x_prev, z)`` for the normal scores ``z`` of its uniforms, so no density is needed.
"""
