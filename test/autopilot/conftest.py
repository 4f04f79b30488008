import importlib.util

collect_ignore_glob = [] if importlib.util.find_spec("pymavlink") else ["test_*.py"]
