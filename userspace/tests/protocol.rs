// SPDX-License-Identifier: GPL-2.0

//! Tables, messages and replies survive printing and parsing, and garbage does no harm.

use fastrand::Rng;
use vpsnap_engine::{
    engine::{Duplicate, Extent, Tag},
    protocol::*,
};

const ID: &str = "00112233445566778899aabbccddeeff";

/// Each form of each message. `%w`, `%t` and `%h` stand for numbers of 64, 32 and 16 bits, `%v`
/// for a volume, `%n` for a name and `%i` for an id.
const MESSAGES: &[&str] = &[
    "create %t",
    "create %t %t",
    "snapshot %v",
    "snapshot %v name=%n kind=incoming batch=%i source_id=%i",
    "snapshot %v kind=view",
    "group %n 253:%h %v 8:0 %v",
    "views 000102030405060708090a0b0c0d0e0f 253:%h %v 8:0 %v",
    "delete %t",
    "set %t name=%n priority=-32768 hold=auto progress=%w",
    "set %t hold=yes",
    "publish %t",
    "publish %t id=%i created=%w",
    "configure when_full=refuse low_water=20 wait=%h",
    "grow",
    "reset %t %v",
    "revert %t",
    "reflink %v %w %t %w %w",
    "dedup %w:%h %w:%h %w %w:%h zero %w",
    "skip %t %w %w %w %w",
    "partial %t 1",
    "upgrade skipping",
    "features",
    "scrub",
    "cancel-scrub",
    "cancel-revert",
    "health",
    "damage any %w",
    "damage %v %w",
    "status",
    "list %w",
    "find %n",
    "diff %v %v %w",
    "diff none %v %w",
    "account",
    "recount",
    "predict %t %t %t",
    "entries all %w",
    "entries shared %w %t %t",
    "pin",
    "renew %w",
    "watch %w",
    "recorded %w",
];

const TABLES: &[(TargetKind, &str)] = &[
    (TargetKind::Origin, "/dev/%n 8:%h 8:%h"),
    (TargetKind::Origin, "a b c 3 cache_size 8192 take_over"),
    (TargetKind::Snapshot, "a b c %t"),
    (
        TargetKind::Snapshot,
        "a b c %t 3 no_discard_passdown origin_enlarged origin_changed",
    ),
];

const REPLIES: &[&str] = &[
    "low snapshots=%t lost=%t origin=%w chunk=8 data=%w data_used=%w metadata=%w \
     metadata_used=%w when_full=evict low_water=10 wait=%h sweeping=1 revert=%w/%w cache=%w \
     cache_used=%w memory=%w hits=%w misses=%w skipped=%w error=data-io",
    "ok snapshots=0 lost=0 origin=%w chunk=2048 data=1 data_used=2 metadata=3 metadata_used=4 \
     when_full=refuse low_water=0 wait=0 sweeping=0 revert=- cache=5 cache_used=6 memory=7 \
     hits=8 misses=9 skipped=10 error=-",
    "tag=%t name=%n kind=snapshot size=%w priority=-3 hold=auto progress=%w serial=%w source=7 \
     created=%w id=%i batch=%i incomplete=1 made=reset written=1 held=1 active=0 lost=- exclusive=%w",
    "tag=%t name=- kind=view size=%w priority=0 hold=no progress=0 serial=%w source=- created=%w \
     id=- batch=- incomplete=0 made=taken written=0 held=0 active=1 lost=store-full exclusive=0 \
     skips=1 partial=1",
    "ok tag=%t lost=-",
    "lost tag=%t lost=origin-changed",
    "failed tag=%t lost=damaged",
    "%w %w data",
    "%w %w zero",
    "%w %w zero unneeded",
    "%w %w %h %w %t %t 1",
    "%w %w %h %w 0 - 0",
    "more %w",
    "%w %i",
    "error name-taken a snapshot with this name exists",
];

fn seeded() -> Rng {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    Rng::with_seed(seed)
}

fn fill(template: &str, rng: &mut Rng) -> String {
    let mut parts = template.split('%');
    let mut text = parts.next().unwrap().to_owned();
    for part in parts {
        let (sort, rest) = part.split_at(1);
        let number = [0, u64::MAX, rng.u64(..) >> rng.u32(..64)][rng.usize(..3)];
        text += &match sort {
            "w" => number.to_string(),
            "v" if rng.bool() => "origin".to_owned(),
            "t" | "v" => (number as u32).to_string(),
            "h" => (number as u16).to_string(),
            "i" => format!("{:032x}", rng.u128(1..)),
            _ => (0..rng.usize(..63)).fold("n".to_owned(), |mut name, _| {
                name.push(rng.choice("aZ9+-.:=_".chars().collect::<Vec<_>>()).unwrap());
                name
            }),
        };
        text += rest;
    }
    text
}

fn reprint_message(text: &str) -> (bool, Result<String, ParseError>) {
    let scratch = Scratch {
        tags: &mut [Tag::default(); 8],
        duplicates: &mut [Duplicate::default(); MAX_DUPLICATES + 1],
        members: &mut [Member::default(); MAX_MEMBERS + 1],
    };
    let extents = &mut [Extent::default(); MAX_EXTENTS + 1];
    let parsed = Message::parse_with(text.split_whitespace(), scratch, extents);
    (
        parsed.explain,
        parsed.message.map(|message| message.to_string()),
    )
}

fn reprint_table(kind: TargetKind, text: &str) -> Result<String, ParseError> {
    Table::parse(kind, text.split_whitespace()).map(|table| table.to_string())
}

fn reprint_reply(text: &str) -> Option<String> {
    None.or(StatusLine::parse(text).map(|line| line.to_string()))
        .or(ListingLine::parse(text).map(|line| line.to_string()))
        .or(SnapshotStatus::parse(text).map(|line| line.to_string()))
        .or(RowLine::parse(text).map(|line| line.to_string()))
        .or(MoreLine::parse(text).map(|line| line.to_string()))
        .or(PinLine::parse(text, &mut [0; 16]).map(|line| line.to_string()))
        .or(ErrorLine::parse(text).map(|line| line.to_string()))
}

#[test]
fn every_form_prints_as_it_was_written() {
    let rng = &mut seeded();
    for _ in 0..50 {
        for template in MESSAGES {
            let text = fill(template, rng);
            assert_eq!(reprint_message(&text), (false, Ok(text.clone())));
            assert_eq!(
                reprint_message(&format!("explain {text}")),
                (true, Ok(text))
            );
        }
        for &(kind, template) in TABLES {
            let text = fill(template, rng);
            assert_eq!(reprint_table(kind, &text), Ok(text));
        }
        for template in REPLIES {
            let text = fill(template, rng);
            assert_eq!(reprint_reply(&text), Some(text));
        }
    }
}

#[test]
fn replies_may_gain_fields() {
    let rng = &mut seeded();
    for template in REPLIES.iter().filter(|line| !line.starts_with("error")) {
        let text = fill(template, rng);
        assert_eq!(reprint_reply(&format!("{text} novel=1")), Some(text));
    }
}

#[test]
fn a_bad_message_names_its_bad_argument() {
    let (members, triples) = (" 8:0 origin".repeat(17), " 1:1 zero 1".repeat(65));
    for (text, code) in [
        ("", "unknown-message"),
        ("explain explain status", "unknown-message"),
        ("create", "bad-tag"),
        ("create 4294967296", "bad-tag"),
        ("create 1 origin", "bad-source-tag"),
        ("delete 1 2", "extra-words"),
        ("snapshot origin name=a/b", "bad-name"),
        ("snapshot origin kind=revert", "bad-kind"),
        (&format!("snapshot origin batch={ID}0"), "bad-id"),
        ("snapshot origin name", "bad-key"),
        ("set 1", "bad-key"),
        ("set 1 priority=32768", "bad-priority"),
        ("configure low_water=256", "bad-setting"),
        ("group g", "bad-device"),
        ("views 8:0 origin", "bad-id"),
        ("group g 4096:0 origin", "bad-device"),
        ("group g 8:0", "bad-volume"),
        (&format!("group g{members}"), "too-many-members"),
        ("dedup 1:1 zero", "bad-chunks"),
        (&format!("dedup{triples}"), "too-many-duplicates"),
        ("skip 1", "bad-sector"),
        ("skip 1 0 8 16", "bad-sector"),
        (
            &format!("skip 1{}", " 0 8".repeat(1025)),
            "too-many-extents",
        ),
        ("partial 1 yes", "bad-mark"),
        ("upgrade everything", "bad-feature"),
        ("predict", "bad-tag"),
        ("predict 1 2 3 4 5 6 7 8 9", "too-many-tags"),
        ("diff origin none", "bad-volume"),
        ("entries some 0", "bad-scope"),
        ("watch", "bad-sector"),
        ("watch -1", "bad-sector"),
        ("recorded soon", "bad-generation"),
    ] {
        assert_eq!(
            reprint_message(text).1.map_err(ParseError::code),
            Err(code),
            "{text}"
        );
    }
}

#[test]
fn the_devices_above_come_off_a_message_as_they_were_put_on() {
    let rng = &mut seeded();
    let split = |text: &str| {
        let words: Vec<_> = text.split_whitespace().collect();
        let (above, rest) = Above::split(&words).map_err(ParseError::code)?;
        Ok((above.devices().collect::<Vec<_>>(), rest.join(" ")))
    };
    for count in 0..=MAX_ABOVE + 1 {
        let device = |_| DeviceNumber::parse(&fill("253:%h", rng)).unwrap();
        let devices: Vec<_> = (0..count).map(device).collect();
        let text = format!("{}snapshot origin", Above::prefix(&devices));
        let fits = (count <= MAX_ABOVE).then(|| (devices, "snapshot origin".to_owned()));
        assert_eq!(split(&text), fits.ok_or("bad-above"));
    }
    for text in ["above", "above status", "above 8:0, pin", "above 8 pin"] {
        assert_eq!(split(text), Err("bad-above"), "{text}");
    }
}

#[test]
fn a_loss_to_record_follows_the_status() {
    let rng = &mut seeded();
    let (status, field) = (fill(REPLIES[0], rng), fill(" record_loss=%i:%w", rng));
    let line = format!("{status}{field}");
    assert_eq!(LossField::parse(&line).unwrap().to_string(), field);
    assert_eq!(LossField::parse(&status), None);
    assert_eq!(
        LossField::parse(&format!("{status} record_loss={ID}")),
        None
    );
    assert_eq!(reprint_reply(&line), Some(status));
}

#[test]
fn a_bad_table_names_its_bad_argument() {
    for (text, code) in [
        ("a b", "bad-devices"),
        ("a b c", "bad-tag"),
        ("a b c 1 take_over", "bad-option-count"),
        ("a b c 1 2 take_over", "bad-option-count"),
        ("a b c 1 0 take_over", "bad-option-count"),
        ("a b c 1 1 faster", "bad-option"),
        ("a b c 1 1 cache_size", "bad-cache-size"),
        ("a b c 1 2 cache_size 8191", "bad-cache-size"),
    ] {
        let outcome = reprint_table(TargetKind::Snapshot, text);
        assert_eq!(outcome.map_err(ParseError::code), Err(code), "{text}");
    }
}

#[test]
fn options_that_act_once_are_not_reloaded() {
    let words = "a b c 4 take_over origin_changed no_discard_passdown origin_enlarged".split(' ');
    let options = Table::parse(TargetKind::Origin, words).unwrap().options;
    assert_eq!(options.lasting().to_string(), " 1 no_discard_passdown");
}

#[test]
fn mangled_text_is_refused_or_understood_the_same_way_twice() {
    let rng = &mut seeded();
    let tables = TABLES.iter().map(|table| &table.1);
    let templates: Vec<_> = MESSAGES.iter().chain(REPLIES).chain(tables).collect();
    let junk = [
        "",
        " ",
        "=",
        ":",
        "-",
        "/",
        "\0",
        "é",
        "99999999999999999999",
        " 1",
    ];
    let mut understood = 0;
    for _ in 0..20_000 {
        let mut text = fill(rng.choice(&templates).unwrap(), rng);
        let start = rng.usize(..=text.len());
        let end = text.len().min(start + rng.usize(..4));
        text.replace_range(start..end, rng.choice(junk).unwrap());
        if let Ok(printed) = reprint_message(&text).1 {
            assert_eq!(reprint_message(&printed).1, Ok(printed));
            understood += 1;
        }
        if let Ok(printed) = reprint_table(TargetKind::Snapshot, &text) {
            assert_eq!(reprint_table(TargetKind::Snapshot, &printed), Ok(printed));
        }
        if let Some(printed) = reprint_reply(&text) {
            assert_eq!(reprint_reply(&printed), Some(printed));
        }
    }
    assert!((500..10_000).contains(&understood), "{understood}");
}
