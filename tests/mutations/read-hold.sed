# src/engine/requests/mapping.rs
# A snapshot read does not hold its chunks.
/fn map_read/,/^    }/s/Mapping::Pass(place, span)/Mapping::Pass(place, Span::default())/
