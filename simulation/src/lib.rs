//! A seeded simulation of the production client, metadata and block code, in virtual time.
