// SPDX-License-Identifier: GPL-2.0

//! What `modinfo` says of the module beyond its description.

use crate::engine::format::Features;

/// The incompatible features that it knows. A system is rolled back only if its module has the store's.
#[used]
#[link_section = ".modinfo"]
static STORE_FEATURES: [u8; 24] = {
    let mut field = *b"store_features=00000000\0";
    let mut digit = 0;
    while digit < 8 {
        field[22 - digit] = b"0123456789abcdef"[(Features::KNOWN >> (4 * digit)) as usize % 16];
        digit += 1;
    }
    field
};
