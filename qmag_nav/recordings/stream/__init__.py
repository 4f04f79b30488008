"""Any recording as one stream of typed samples."""
