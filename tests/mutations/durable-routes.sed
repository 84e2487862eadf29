# src/engine/requests/mapping.rs
# The routes of writes become known before their grounds are durable.
/!access.writes || has_grounds/d
