"""The service on several machines, joined by NATS.

    PDCs -> ingest.py -> readings -> worker.py -> reports -> gateway.py -> the outputs

Every node works out the same plan.py from the config, so no node has to agree with another at run time.
"""
