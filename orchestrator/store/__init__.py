"""The controller's durable state, in a SQLite file or in etcd."""
