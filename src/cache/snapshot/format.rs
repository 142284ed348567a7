//! Writes and reads the bytes of a snapshot, the file that carries the cache over a restart.
//!
//! A snapshot is a header, one *item* for each watch and each answer, and a checksum of all that.
//! An item starts with its own length. This is a released format, which docs/formats.md describes.
//! The parent module deals with the file itself.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{Context, SHA256};

use crate::cache::{Answer, SavedAnswer};
use crate::clock::{Time, put_duration, take_duration};

/// The bytes with which every snapshot starts, whatever its version.
pub const MAGIC: &[u8; 16] = b"ttldap snapshot\n";

/// The versions of the format. The first has only answers, and is written if there is no watch to
/// save, since every release reads it. A snapshot of any other version is not loaded.
const WITHOUT_WATCHES: u32 = 1;
const WITH_WATCHES: u32 = 2;

/// The length of the header: [`MAGIC`] (16), the version (4), the [`Origin`] (32), and the date at
/// which the snapshot was saved (8).
const HEADER_LEN: u64 = 60;

/// The length of the SHA-256 at the end of the file.
const CHECKSUM_LEN: u64 = 32;

/// How many bytes are read at a time to verify the checksum.
const CHUNK_SIZE: usize = 64 * 1024;

/// A digest of the upstream URLs and the public accounts that a snapshot's answers came from. A
/// proxy loads only a snapshot whose origin is its own.
pub type Origin = [u8; 32];

/// One moment, read from both the proxy's clock and the system's date.
///
/// Ages are measured on the first, which starts again at a reboot. Only the second can tell how
/// long ago a snapshot was saved.
#[derive(Clone, Copy)]
pub struct ClockPair {
    /// The moment on the proxy's clock.
    pub time: Time,
    /// The moment as a date.
    pub since_1970: Duration,
}

/// One item of a snapshot.
pub enum Item<'a> {
    /// The state of a watch, whose ages count back from `saved_at`.
    Watch {
        bytes: &'a [u8],
        saved_at: Time,
    },
    Answer(SavedAnswer),
}

impl ClockPair {
    /// Reads both clocks. A date before 1970 counts as 1970.
    pub fn now() -> Self {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { time: Time::now(), since_1970 }
    }
}

/// Writes a whole snapshot of `watches` and of `answers`, with their ages at `now`. Returns how
/// many answers there were.
pub fn write(
    out: &mut impl Write,
    origin: &Origin,
    now: ClockPair,
    watches: &[Vec<u8>],
    answers: impl Iterator<Item = Arc<Answer>>,
) -> io::Result<usize> {
    let mut checksum = Context::new(&SHA256);
    let mut write_and_hash = |bytes: &[u8]| {
        checksum.update(bytes);
        out.write_all(bytes)
    };

    // The buffer holds the header first, and then each item without its length.
    let version = if watches.is_empty() { WITHOUT_WATCHES } else { WITH_WATCHES };
    let mut buffer = [&MAGIC[..], &version.to_be_bytes(), origin].concat();
    put_duration(&mut buffer, now.since_1970);
    write_and_hash(&buffer)?;

    if version == WITH_WATCHES {
        write_and_hash(&(watches.len() as u32).to_be_bytes())?;
    }
    for watch in watches {
        write_and_hash(&(watch.len() as u32).to_be_bytes())?;
        write_and_hash(watch)?;
    }

    let mut count = 0;
    for answer in answers {
        buffer.clear();
        put_duration(&mut buffer, now.time.since(answer.content.requested_at));
        SavedAnswer::encode(&answer, &mut buffer);

        write_and_hash(&(buffer.len() as u32).to_be_bytes())?;
        write_and_hash(&buffer)?;
        count += 1;
    }

    out.write_all(checksum.finish().as_ref())?;
    Ok(count)
}

/// Reads a snapshot from the start of `file`, and calls `on_item` with each item in it. The
/// time from the saving until `now` counts towards each answer's age.
///
/// It fails before any call if the checksum, the version or the origin is wrong, or if the
/// snapshot's date is later than `now`. Only a read error, or a malformed item under a correct
/// checksum, makes it fail partway.
pub fn read(
    mut file: impl Read + Seek,
    origin: &Origin,
    now: ClockPair,
    mut on_item: impl FnMut(Item),
) -> io::Result<()> {
    let mut header = Vec::new();
    (&mut file).take(HEADER_LEN).read_to_end(&mut header)?;

    // The version is checked first, since another version may have another kind of checksum.
    let mut fields = header.strip_prefix(MAGIC).ok_or_else(damaged)?;
    let version = read_u32(&mut fields).ok();
    if !matches!(version, Some(WITHOUT_WATCHES | WITH_WATCHES)) {
        return Err(io::Error::other("its format is from another version of ttldap"));
    }
    let mut items = verify_checksum(file)?;
    if fields.split_off(..32) != Some(origin) {
        return Err(io::Error::other("it is from other upstreams or public accounts"));
    }

    // The date of the saving is turned into a time on this process's clock.
    let saved_since_1970 = take_duration(&mut fields).ok_or_else(damaged)?;
    let Some(downtime) = now.since_1970.checked_sub(saved_since_1970) else {
        return Err(io::Error::other("the clock has gone back"));
    };
    let saved_at = now.time - downtime;

    let mut watches_left = if version == Some(WITH_WATCHES) { read_u32(&mut items)? } else { 0 };
    let mut buffer = Vec::new();
    while items.limit() > 0 {
        let len = read_u32(&mut items)?;
        buffer.clear();
        (&mut items).take(len.into()).read_to_end(&mut buffer)?;

        if watches_left > 0 {
            watches_left -= 1;
            on_item(Item::Watch { bytes: &buffer, saved_at });
            continue;
        }

        let mut item = &buffer[..];
        let age_when_saved = take_duration(&mut item).ok_or_else(damaged)?;
        let requested_at = saved_at - age_when_saved;
        on_item(Item::Answer(SavedAnswer::decode(item, requested_at).ok_or_else(damaged)?));
    }
    Ok(())
}

/// Reads a big-endian integer of 4 bytes.
fn read_u32(source: &mut impl Read) -> io::Result<u32> {
    let mut bytes = [0; 4];
    source.read_exact(&mut bytes)?;
    Ok(u32::from_be_bytes(bytes))
}

/// Reads the whole file to verify its checksum. Returns a reader of just the items, which lie
/// between the header and the checksum.
fn verify_checksum<F: Read + Seek>(mut file: F) -> io::Result<io::Take<F>> {
    let file_len = file.seek(SeekFrom::End(0))?;
    let items_len = file_len.checked_sub(HEADER_LEN + CHECKSUM_LEN).ok_or_else(damaged)?;
    file.rewind()?;

    let mut checksum = Context::new(&SHA256);
    let mut chunk = vec![0; CHUNK_SIZE];
    let mut header_and_items = (&mut file).take(HEADER_LEN + items_len);
    loop {
        let len = header_and_items.read(&mut chunk)?;
        if len == 0 {
            break;
        }
        checksum.update(&chunk[..len]);
    }

    let mut expected = [0; CHECKSUM_LEN as usize];
    file.read_exact(&mut expected)?;
    if checksum.finish().as_ref() != expected {
        return Err(damaged());
    }

    file.seek(SeekFrom::Start(HEADER_LEN))?;
    Ok(file.take(items_len))
}

/// Returns the error for a snapshot that is cut off, malformed or fails its checksum.
fn damaged() -> io::Error {
    io::Error::other("it is damaged")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes up a reading of both clocks, in seconds.
    fn moment(time: u64, since_1970: u64) -> ClockPair {
        ClockPair { time: Time::at(time), since_1970: Duration::from_secs(since_1970) }
    }

    /// Reads a snapshot, and returns the `requested_at` and the deadline of each answer.
    fn load(bytes: &[u8], now: ClockPair) -> io::Result<Vec<[Time; 2]>> {
        let mut times = Vec::new();
        read(io::Cursor::new(bytes), &[1; 32], now, |item| match item {
            Item::Answer(saved) => times.push([saved.content.requested_at, saved.deadline]),
            Item::Watch { bytes, saved_at } => times.push([saved_at, Time::at(bytes[0].into())]),
        })?;
        Ok(times)
    }

    /// A snapshot of `Answer::example(b"key", 10, 70)` that was saved at `moment(30, 1000)`.
    const VERSION_1: &[u8] = include_bytes!("../../../tests/formats/snapshot-1");

    #[test]
    fn version_1_is_written_and_read_and_downtime_counts_as_age() {
        let answer = Arc::new(Answer::example(b"key", 10, 70));
        let mut bytes = Vec::new();
        write(&mut bytes, &[1; 32], moment(30, 1000), &[], [answer].into_iter()).unwrap();
        assert_eq!(bytes, VERSION_1);

        assert_eq!(load(VERSION_1, moment(500, 1015)).unwrap(), [[465, 525].map(Time::at)]);
        assert!(load(VERSION_1, moment(500, 999)).unwrap_err().to_string().contains("clock"));
    }

    #[test]
    fn version_2_has_the_watches_before_the_answers() {
        let answers = [Arc::new(Answer::example(b"key", 10, 70))].into_iter();
        let mut bytes = Vec::new();
        write(&mut bytes, &[1; 32], moment(30, 1000), &[vec![7]], answers).unwrap();

        let (header, answers) = VERSION_1[..VERSION_1.len() - 32].split_at(HEADER_LEN as usize);
        let watches = b"\0\0\0\x01\0\0\0\x01\x07";
        let expected = [&header[..19], &[2], &header[20..], watches, answers].concat();
        assert_eq!(bytes[..bytes.len() - 32], expected);

        let times = [[485, 7], [465, 525]].map(|item| item.map(Time::at));
        assert_eq!(load(&bytes, moment(500, 1015)).unwrap(), times);
    }

    #[test]
    fn any_damage_is_noticed() {
        for offset in (0..VERSION_1.len()).step_by(13) {
            let mut flipped = VERSION_1.to_vec();
            flipped[offset] ^= 1;
            for bytes in [&flipped, &VERSION_1[..offset]] {
                assert!(load(bytes, moment(500, 1015)).is_err(), "{offset}");
            }
        }
    }
}
