//! What a Redis server says of its memory.

use super::link::info_field;

/// With less than this left, a server counts as full. Its buffers come and go by a part of that.
const ROOM_BYTES: u64 = 1 << 20;

#[derive(Clone, Default)]
pub(super) struct Memory {
    pub(super) is_full: bool,
    pub(super) may_evict: bool,
    /// Since the server started. A hosted service may hide it.
    pub(super) evicted_keys: Option<u64>,
}

impl Memory {
    /// From the sections `memory` and `stats` of `INFO`.
    pub(super) fn read(info: &str) -> Self {
        let number = |name| info_field(info, name).and_then(|text| text.parse::<u64>().ok());
        let limit = number("maxmemory").filter(|limit| *limit > 0);
        let exempt = number("mem_not_counted_for_evict").unwrap_or(0);
        let used = number("used_memory").unwrap_or(0).saturating_sub(exempt);
        Self {
            is_full: limit.is_some_and(|limit| limit.saturating_sub(used) < ROOM_BYTES),
            may_evict: limit.is_some()
                && info_field(info, "maxmemory_policy").is_some_and(|name| name != "noeviction"),
            evicted_keys: number("evicted_keys"),
        }
    }
}
