// SPDX-License-Identifier: GPL-2.0

use super::*;

const SIZE: u64 = 5 << 30;
const TEXT: [u8; 600] = [b'x'; 600];
const CHANGES: [Change<'_>; 4] = [
    Change::Data {
        offset: 0,
        bytes: b"does not compress",
    },
    Change::Zeros {
        offset: 4096,
        length: 8192,
    },
    Change::Data {
        offset: 1 << 32,
        bytes: &TEXT,
    },
    Change::Data {
        offset: SIZE - 1,
        bytes: b"!",
    },
];

fn header() -> Header {
    Header {
        name: Name::new("tuesday").ok(),
        size: SIZE,
        base: Some(Base {
            name: Name::new("monday").ok(),
            id: Some(Id([2; 16])),
        }),
        identity: Some(Identity {
            id: Id([1; 16]),
            created: 1_700_000_000,
            start: 0,
        }),
    }
}

fn put_all(mut sink: impl Sink, changes: &[Change<'_>]) {
    changes.iter().for_each(|&change| sink.put(change).unwrap());
    sink.finish().unwrap();
}

fn native_stream(level: Option<i32>) -> Vec<u8> {
    let mut stream = Vec::new();
    put_all(
        native::Writer::new(&mut stream, &header(), level).unwrap(),
        &CHANGES,
    );
    stream
}

fn rbd_stream(changes: &[Change<'_>]) -> Vec<u8> {
    let mut stream = Vec::new();
    put_all(rbd::Writer::new(&mut stream, &header()).unwrap(), changes);
    stream
}

/// A native stream with sound checksums around any records.
fn forged(records: &[(u32, u64, u64, &[u8])]) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut writer = native::Writer::new(&mut stream, &header(), None).unwrap();
    for &(kind, offset, length, payload) in records {
        writer.records.put(kind, offset, length, payload).unwrap();
    }
    put_all(writer, &[]);
    stream
}

fn ranges(stream: &[u8]) -> Result<Vec<std::ops::Range<u64>>> {
    let mut reader = Reader::new(stream)?;
    let mut ranges = Vec::new();
    while let Some(change) = reader.next_change()? {
        ranges.push(change.range());
    }
    Ok(ranges)
}

#[track_caller]
fn assert_refused(stream: &[u8], reason: &str) {
    let error = ranges(stream).unwrap_err().to_string();
    assert!(error.contains(reason), "{error}");
}

#[test]
fn changes_arrive_as_they_were_sent() {
    for stream in [
        native_stream(None),
        native_stream(Some(3)),
        rbd_stream(&CHANGES),
    ] {
        let mut reader = Reader::new(&stream[..]).unwrap();
        for change in CHANGES {
            assert_eq!(reader.next_change().unwrap(), Some(change));
        }
        assert_eq!(reader.next_change().unwrap(), None);
    }
}

#[test]
fn native_header_arrives_as_it_was_sent() {
    assert_eq!(
        Reader::new(&native_stream(None)[..]).unwrap().header(),
        header()
    );
}

#[test]
fn compression_shrinks_the_stream() {
    assert!(native_stream(Some(3)).len() + 500 < native_stream(None).len());
}

#[test]
fn every_flipped_bit_of_a_native_stream_is_caught() {
    let mut stream = native_stream(Some(3));
    for bit in 0..stream.len() * 8 {
        stream[bit / 8] ^= 1 << (bit % 8);
        assert!(ranges(&stream).is_err(), "bit {bit}");
        stream[bit / 8] ^= 1 << (bit % 8);
    }
}

#[test]
fn every_cut_is_caught() {
    for stream in [native_stream(Some(3)), rbd_stream(&CHANGES)] {
        for length in BANNER_SIZE..stream.len() {
            assert_refused(&stream[..length], "cut short");
        }
    }
}

#[test]
fn dropped_and_swapped_records_are_caught() {
    const RECORD: usize = 28;
    let stream = forged(&[(native::ZEROS, 0, 1, &[]), (native::ZEROS, 1, 1, &[])]);
    let (begin, rest) = stream.split_at(stream.len() - 3 * RECORD);
    let [first, second, end] = [0, 1, 2].map(|index| &rest[index * RECORD..][..RECORD]);
    assert!(ranges(&[begin, first, second, end].concat()).is_ok());
    assert_refused(&[begin, second, end].concat(), "checksum");
    assert_refused(&[begin, first, end].concat(), "checksum");
    assert_refused(&[begin, second, first, end].concat(), "checksum");
}

#[test]
fn what_is_not_one_stream_of_a_known_version_is_refused() {
    assert_refused(b"", "empty");
    assert_refused(b"hello", "not a stream");
    assert_refused(&[0; 4096], "not a stream");
    assert_refused(b"rbd diff v2\n", "other than `rbd diff v1`");
    assert_refused(b"\x89vpsnap\n\x03\0\0\0", "version 3, newer");
    assert_refused(&native_stream(None).repeat(2), "one stream at a time");
}

#[test]
fn sound_checksums_do_not_excuse_bad_records() {
    use native::{BEGIN, DATA, END, ZEROS, ZSTD};
    let bomb = zstd::bulk::compress(&vec![0; 2 * MAX_DATA], 3).unwrap();
    let small = zstd::bulk::compress(&TEXT, 3).unwrap();
    for (record, reason) in [
        ((ZEROS, SIZE, 1, &[][..]), "outside"),
        ((ZEROS, 2, u64::MAX, &[]), "outside"),
        ((ZEROS, 0, 0, &[]), "malformed"),
        ((DATA, 0, 2, b"x"), "malformed"),
        (
            (DATA, 0, MAX_DATA as u64 + 1, &vec![0; MAX_DATA + 1]),
            "over the limit",
        ),
        ((ZSTD, 0, 2 * MAX_DATA as u64, &bomb), "malformed"),
        ((ZSTD, 0, MAX_DATA as u64, &bomb), "does not decompress"),
        ((ZSTD, 0, 601, &small), "does not decompress"),
        ((END, 0, 0, &[]), "malformed"),
        ((BEGIN, 0, 1, &[]), "malformed"),
        ((99, 0, 1, &[]), "malformed"),
    ] {
        assert_refused(&forged(&[record]), reason);
    }
    assert_refused(
        &forged(&[(ZEROS, 0, 9, &[]), (ZEROS, 8, 9, &[])]),
        "goes back",
    );
}

#[test]
fn rbd_stream_has_cephs_layout() {
    let expected = b"rbd diff v1\nf\x06\0\0\0mondayt\x07\0\0\0tuesdays\0\0\0\x40\x01\0\0\0\
        w\x01\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0hiz\x03\0\0\0\0\0\0\0\x04\0\0\0\0\0\0\0e";
    let changes = [
        Change::Data {
            offset: 1,
            bytes: b"hi",
        },
        Change::Zeros {
            offset: 3,
            length: 4,
        },
    ];
    assert_eq!(rbd_stream(&changes), expected);
}

#[test]
fn long_rbd_records_come_in_parts() {
    let (mib, gib) = (MAX_DATA as u64, 1 << 30);
    let stream = rbd_stream(&[
        Change::Data {
            offset: 0,
            bytes: &vec![1; MAX_DATA + 1],
        },
        Change::Zeros {
            offset: gib,
            length: gib + 1,
        },
    ]);
    assert_eq!(
        ranges(&stream).unwrap(),
        [0..mib, mib..mib + 1, gib..2 * gib, 2 * gib..2 * gib + 1]
    );
}

#[test]
fn a_name_that_is_replaced_need_not_obey_the_rule() {
    let records = b"f\x03\0\0\0a bt\x0e\0\0\0before upgrades\x09\0\0\0\0\0\0\0e";
    let stream = [&rbd::BANNER[..], records].concat();
    let [snapshot, base] = ["ok", "base"].map(|name| Name::new(name).ok());
    let read = |snapshot, base| Reader::with_names(&stream[..], Names { snapshot, base });
    let header = read(snapshot, base).unwrap().header();
    assert_eq!((header.name, header.base.unwrap().name), (snapshot, base));
    for (refused, option) in [
        (read(None, base), "--name"),
        (read(snapshot, None), "--base"),
    ] {
        assert!(refused.err().unwrap().to_string().ends_with(option));
    }
}

#[test]
fn bad_rbd_records_are_refused() {
    for (records, reason) in [
        (&b"e"[..], "does not give the image's size"),
        (b"s\0\0\0\0\0\0\0\0e", "impossible size"),
        (b"s\xff\xff\xff\xff\xff\xff\xff\xffe", "impossible size"),
        (b"t\xff\xff\xff\xff", "far too long"),
        (b"t\x04\0\0\0../x", "\"../x\", but a name has"),
        (b"f\x02\0\0\0\x1b\n", "\"\\x1b\\n\""),
        (b"t\x01\0\0\0at\x01\0\0\0b", "out of place"),
        (b"s\x09\0\0\0\0\0\0\0?", "unknown"),
        (
            b"s\x09\0\0\0\0\0\0\0w\x01\0\0\0\0\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff",
            "outside",
        ),
    ] {
        assert_refused(&[&rbd::BANNER[..], records].concat(), reason);
    }
}
