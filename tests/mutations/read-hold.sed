# src/engine/requests/mapping.rs
# A snapshot read does not hold its chunks.
/fn map_read/,/^    }/s/let (span, end) = self.unclaimed(at, end)?;/let (span, end) = (Span::default(), self.unclaimed(at, end)?.1);/
