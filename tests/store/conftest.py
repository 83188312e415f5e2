from tests.store.stores import database_url, postgres_server, postgres_url, replica, store

__all__ = ["database_url", "postgres_server", "postgres_url", "replica", "store"]
