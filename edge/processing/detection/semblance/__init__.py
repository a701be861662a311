"""The search of a swarm for the events that the networks have missed, by the semblance of neighbouring receivers.

A coda differs from one receiver to the next, and a direct wave does not. So once the known events' waves have been
subtracted, a small event still shows where no single trace has an onset to pick. Begin with `search.py`.
"""
