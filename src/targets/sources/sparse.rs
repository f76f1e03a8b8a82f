//! Files with holes in a pax archive, in GNU tar's format 1.0. Such a file's entry has another name than the file, and a map
//! in front of its data.

use crate::targets::Error;
use hashbrown::HashMap;
use std::io::Read;

const MAX_REGIONS: usize = 2_000_000;
const TAR_BLOCK_SIZE: usize = 512;

pub struct SparseFile {
    pub path: Vec<u8>,
    /// The file's size with its holes.
    pub size: u64,
}

/// A part of a sparse file that is not a hole.
struct Region {
    offset: usize,
    length: usize,
}

/// The sparse file that `entry` stands for. `None` if it is an ordinary entry.
pub fn recognise(entry: &mut tar::Entry<'_, impl Read>) -> Result<Option<SparseFile>, Error> {
    let records = entry.pax_extensions().map_err(|error| Error::Unpack(error.to_string()))?;
    let Some(records) = records else { return Ok(None) };
    let mut fields = HashMap::new();
    for record in records.flatten() {
        if let Ok(key) = record.key()
            && let Some(name) = key.strip_prefix("GNU.sparse.")
        {
            fields.insert(name, record.value_bytes());
        }
    }
    if fields.is_empty() {
        return Ok(None);
    }
    let number = |name: &str| fields.get(name).and_then(|digits| parse_number::<u64>(digits));
    match (number("major"), fields.get("name"), number("realsize")) {
        (Some(1), Some(path), Some(size)) => Ok(Some(SparseFile { path: path.to_vec(), size })),
        _ => Err(Error::Unpack("it has a sparse file in a format from before 1.0".into())),
    }
}

/// The content of a sparse file of `size` bytes. `None` if its map is wrong.
///
/// `stored` begins with the map: a line with the number of regions, and lines with the offset and the length of each. The
/// regions' data follows from the next block on.
pub fn fill_holes(stored: &[u8], size: usize) -> Option<Vec<u8>> {
    let mut lines = stored.split(|&byte| byte == b'\n');
    let mut map_length = 0;
    let mut next_number = || {
        let line = lines.next()?;
        map_length += line.len() + 1;
        parse_number::<usize>(line)
    };
    let count = next_number()?;
    if count > MAX_REGIONS {
        return None;
    }
    let mut regions = Vec::new();
    for _ in 0..count {
        let offset = next_number()?;
        let length = next_number()?;
        regions.push(Region { offset, length });
    }

    let mut data = stored.get(map_length.next_multiple_of(TAR_BLOCK_SIZE)..)?;
    let mut content = vec![0; size];
    for Region { offset, length } in regions {
        let destination = content.get_mut(offset..)?.get_mut(..length)?;
        destination.copy_from_slice(data.split_off(..length)?);
    }
    Some(content)
}

fn parse_number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}
