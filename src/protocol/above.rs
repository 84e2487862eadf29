// SPDX-License-Identifier: GPL-2.0

//! The prefix of a message that names the devices which are stacked on its volume.

use core::fmt::{self, Display, Formatter};

use super::{DeviceNumber, ParseError, Value};

/// The most devices that one message can name.
pub const MAX_ABOVE: usize = 64;

/// Devices whose filesystems are frozen, in this order, before the volume's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Above<'w>(&'w str);

impl<'w> Above<'w> {
    /// Takes the prefix, if there is one, off the words that follow any `explain`.
    pub fn split<'a>(words: &'a [&'w str]) -> Result<(Self, &'a [&'w str]), ParseError> {
        let ["above", rest @ ..] = words else {
            return Ok((Self::default(), words));
        };
        let (&list, rest) = rest.split_first().ok_or(ParseError::Above)?;
        let count = list.split(',').count();
        (count <= MAX_ABOVE && Self(list).devices().count() == count)
            .then_some((Self(list), rest))
            .ok_or(ParseError::Above)
    }

    /// The devices.
    pub fn devices(self) -> impl Iterator<Item = DeviceNumber> + 'w {
        self.0.split(',').filter_map(DeviceNumber::parse)
    }

    /// Displays as the prefix for `devices` and a space, or as nothing if there are none.
    pub fn prefix(devices: &[DeviceNumber]) -> impl Display + '_ {
        Prefix(devices)
    }
}

struct Prefix<'d>(&'d [DeviceNumber]);

impl Display for Prefix<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some((first, others)) = self.0.split_first() else {
            return Ok(());
        };
        write!(f, "above {first}")?;
        others
            .iter()
            .try_for_each(|device| write!(f, ",{device}"))?;
        f.write_str(" ")
    }
}
