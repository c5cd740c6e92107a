//! The decoder on damaged bytes.

mod support;

use support::{Built, Data, Stored};
use tkhist_core::build::Options;
use tkhist_core::format::{self, Blob, Damage};
use tkhist_core::synopsis::{DomainDescription, Method, TableDescription};

fn builds() -> [Built; 2] {
    let data = [Data::skewed(&mut fastrand::Rng::with_seed(1), &[0, 0], 300, 200)];
    [Method::Default, Method::Paper]
        .map(|method| Built::new(&data, &Options { bins: 4, sample_rows: 100, ..Options::defaults(method) }))
}

fn damage(random: &mut fastrand::Rng, blob: &[u8]) -> Vec<u8> {
    let mut bytes = blob.to_vec();
    // Half of the time in the description at the end, where one byte matters most.
    let place =
        if random.bool() { random.usize(..bytes.len()) } else { bytes.len() - random.usize(1..=bytes.len().min(200)) };
    match random.u8(..4) {
        0 => bytes.truncate(place),
        1 => bytes.insert(place, random.u8(..)),
        _ => bytes[place] ^= random.u8(1..),
    }
    bytes
}

#[test]
fn any_damage_is_refused() {
    let random = &mut fastrand::Rng::with_seed(2);
    for built in builds() {
        for _ in 0..2000 {
            assert!(
                format::verify::<TableDescription>(&Blob::copy_of(&damage(random, &built.tables[0].blob))).is_err()
            );
            assert!(
                format::verify::<DomainDescription>(&Blob::copy_of(&damage(random, &built.domains[0].blob))).is_err()
            );
        }
    }
}

#[test]
fn damage_under_a_right_checksum_is_refused_or_harmless() {
    let (random, mut refused) = (&mut fastrand::Rng::with_seed(3), 0);
    for mut built in builds() {
        let whole = built.tables[0].blob.clone();
        for _ in 0..3000 {
            let mut bytes = damage(random, &whole);
            if bytes.len() >= format::HEADER_BYTES {
                let checksum = crc32fast::hash(&bytes[12..]);
                bytes[8..12].copy_from_slice(&checksum.to_ne_bytes());
            }
            let blob = Blob::copy_of(&bytes);
            if format::verify::<TableDescription>(&blob).is_err() {
                refused += 1;
                continue;
            }
            built.tables[0] = Stored::new(blob);
            if (0..2).all(|key| built.table(0).lines_up(key, built.domain(0))) {
                let filter = built.filter(0, |value| value > Some(3));
                built.joined(&[(0, filter.clone()), (0, filter)], true).rows(0b11);
            }
        }
    }
    assert!((1000..5500).contains(&refused), "both outcomes must be exercised: {refused} refused");
}

#[test]
fn a_newer_version_is_named() {
    let mut bytes = builds()[0].domains[0].blob.to_vec();
    bytes[4..8].copy_from_slice(&(format::VERSION + 1).to_ne_bytes());
    let outcome = format::verify::<DomainDescription>(&Blob::copy_of(&bytes));
    assert_eq!(outcome.err(), Some(Damage::UnknownVersion(format::VERSION + 1)));
}
