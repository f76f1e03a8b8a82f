//! Archives written byte by byte, so that they can be as wrong as a test needs.

use super::fixtures::*;
use std::io::Write;

pub const END: [u8; 1024] = [0; 1024];

/// `kind` is tar's letter for it.
pub fn tar_member(kind: u8, path: &str, mode: u32, link: &str, data: &[u8]) -> Vec<u8> {
    let mut header = [0; 512];
    let mut set = |at: usize, text: &[u8]| header[at..][..text.len()].copy_from_slice(text);
    set(0, &path.as_bytes()[..path.len().min(100)]);
    set(100, format!("{mode:07o}\0{0:07o}\0{0:07o}\0{1:011o}\0{0:011o}\0        ", 0, data.len()).as_bytes());
    set(156, &[&[kind], link.as_bytes()].concat());
    set(257, b"ustar  \0");
    let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
    header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    let long_name = if path.len() > 100 { tar_member(b'L', "long", 0, "", path.as_bytes()) } else { Vec::new() };
    [&long_name, &header[..], data, &END[..data.len().next_multiple_of(512) - data.len()]].concat()
}

/// The mode as `stat` gives it, and the content.
fn unix_form(node: &Node) -> (u32, &[u8]) {
    match node {
        Node::File { data, executable, .. } => (if *executable { 0o100755 } else { 0o100644 }, data),
        Node::Link(target) => (0o120777, target.as_bytes()),
        Node::Folder => (0o040755, b""),
    }
}

pub type Members<'a> = [(&'a str, Node)];

pub fn members(tree: &Files) -> Vec<(&str, Node)> {
    tree.iter().map(|(path, node)| (path.as_str(), node.clone())).collect()
}

pub fn tar(members: &Members<'_>) -> Vec<u8> {
    let member = |(path, node): &(&str, Node)| match node {
        Node::File { data, .. } => tar_member(b'0', path, unix_form(node).0, "", data),
        Node::Link(target) => tar_member(b'2', path, 0o777, target, b""),
        Node::Folder => tar_member(b'5', path, 0o755, "", b""),
    };
    [members.iter().map(member).collect::<Vec<_>>().concat(), END.into()].concat()
}

pub fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn words(numbers: &[usize]) -> Vec<u8> {
    numbers.iter().flat_map(|&number| (number as u32).to_le_bytes()).collect()
}

pub fn zip(members: &Members<'_>) -> Vec<u8> {
    let (mut body, mut index) = (Vec::new(), Vec::new());
    for (path, node) in members {
        let ((mode, data), name) = (unix_form(node), format!("{path}{}", if *node == Node::Folder { "/" } else { "" }));
        let packed = gzip(data);
        let packed = &packed[10..packed.len() - 8];
        let sizes = words(&[0x0021_0000, crc32fast::hash(data) as usize, packed.len(), data.len(), name.len()]);
        let common = [b"\x14\0\0\0\x08\0", &sizes[..]].concat();
        let place = words(&[(mode as usize) << 16, body.len()]);
        index.extend([b"PK\x01\x02\x14\x03", &common[..], &[0; 6], &place, name.as_bytes()].concat());
        body.extend([b"PK\x03\x04", &common[..], name.as_bytes(), packed].concat());
    }
    let end = words(&[0, members.len() * 0x1_0001, index.len(), body.len()]);
    [&body[..], &index, b"PK\x05\x06", &end, b"\0\0"].concat()
}

/// Not compressed, with a stream for each member.
pub fn seven_zip(members: &Members<'_>) -> Vec<u8> {
    let number = |value: usize| [&[0xff][..], &(value as u64).to_le_bytes()].concat();
    let property = |id: u8, data: Vec<u8>| [vec![id], number(data.len()), data].concat();
    let contents: Vec<_> = members.iter().map(|(_, node)| unix_form(node).1).collect();
    let streams: Vec<_> = contents.iter().copied().filter(|data| !data.is_empty()).collect();
    let sizes: Vec<_> = streams.iter().flat_map(|data| number(data.len())).collect();
    let bits = |bits: Vec<bool>| -> Vec<u8> {
        bits.chunks(8).map(|byte| byte.iter().enumerate().map(|(i, &bit)| u8::from(bit) << (7 - i)).sum()).collect()
    };
    let without_stream = members.iter().filter(|(_, node)| unix_form(node).1.is_empty());
    let names = members.iter().flat_map(|(path, _)| path.encode_utf16().chain([0])).flat_map(u16::to_le_bytes);
    let modes: Vec<_> = members.iter().map(|(_, node)| (unix_form(node).0 as usize) << 16 | 0x8000).collect();
    let header = [
        [&[1, 4, 6, 0], &number(streams.len())[..], &[9], &sizes, &[0]].concat(),
        [&[7, 11], &number(streams.len())[..], &[0], &[1, 1, 0].repeat(streams.len()), &[12], &sizes, &[0]].concat(),
        [&[8, 0, 0, 5], &number(members.len())[..]].concat(),
        property(14, bits(contents.iter().map(|data| data.is_empty()).collect())),
        property(15, bits(without_stream.map(|(_, node)| *node != Node::Folder).collect())),
        property(17, [0].into_iter().chain(names).collect()),
        property(21, [vec![1, 0], words(&modes)].concat()),
        vec![0, 0],
    ]
    .concat();
    let body = streams.concat();
    let start = words(&[body.len(), 0, header.len(), 0, crc32fast::hash(&header) as usize]);
    [b"7z\xbc\xaf\x27\x1c\0\x04", &crc32fast::hash(&start).to_le_bytes()[..], &start, &body, &header].concat()
}

/// `lzma` is what `xz --format=lzma` makes of `plain`.
pub fn lzip(plain: &[u8], lzma: &[u8]) -> Vec<u8> {
    let stream = &lzma[13..];
    let trailer = words(&[crc32fast::hash(plain) as usize, plain.len(), 0, 6 + stream.len() + 20, 0]);
    [b"LZIP\x01\x17", stream, &trailer].concat()
}

pub type Pack = fn(&Members<'_>) -> Vec<u8>;

pub const FORMATS: [(&str, ArchiveType, Pack); 4] = [
    ("tar", ArchiveType::Tar, tar),
    ("tar.gz", ArchiveType::Tar, |members| gzip(&tar(members))),
    ("zip", ArchiveType::Zip, zip),
    ("7z", ArchiveType::Zip, seven_zip),
];
