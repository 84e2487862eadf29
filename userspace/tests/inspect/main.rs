// SPDX-License-Identifier: GPL-2.0

//! Check, dump and repair, on stores that the engine has made in image files.

mod commands;
mod damage;
mod fixture;
mod forgery;
mod index;
mod journal;
mod new_id;
