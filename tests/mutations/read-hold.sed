# src/engine/flow/plan.rs
# A snapshot read does not hold its chunks.
/fn plan_read/,/^    }/s/let (span, end) = self.unclaimed(at, end)?;/let (span, end) = (Hold::default(), self.unclaimed(at, end)?.1);/
