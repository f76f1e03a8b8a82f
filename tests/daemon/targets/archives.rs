//! ServeArchiveTree. tests/clients/just compares its trees with those of just-mr.

use super::fixtures::*;
use super::packing::*;
use ArchiveStatus::{InternalError, ResolveError, UnpackError};
use ArchiveType::{Tar, Zip};

#[tokio::test]
async fn each_format_keeps_everything() {
    let daemon = Daemon::start().await;
    let (client, mut content) = (daemon.client().await, sample());
    content.extend(files([("hollow", Node::Folder), (".git/HEAD", file("x")), (&*"long".repeat(50), link("/etc"))]));
    for (name, kind, pack) in FORMATS {
        assert_eq!(client.unpack(kind, &pack(&members(&content))).await, Ok(tree_id(&content)), "{name}");
        assert_eq!(
            client.unpack([Zip, Tar][kind as usize], &pack(&members(&content))).await,
            Err(UnpackError),
            "{name}"
        );
    }
    assert_eq!(client.check_root(&tree_id(&content)).await, CheckStatus::Ok);
}

#[tokio::test]
async fn what_real_programs_pack_has_the_id_that_git_gives() {
    if !(has_program("git") && has_program("tar")) {
        return;
    }
    let daemon = Daemon::start().await;
    let (client, home, mut content) = (daemon.client().await, &daemon.home, sample());
    content.extend(files([
        ("noise", file(noise(300 * KIB))),
        ("holes", file([&[0; 64 * KIB][..], b"x"].repeat(3).concat())),
    ]));
    commit(home, "repo", &content).await;
    let expected = String::from_utf8(shell(home, "git -C repo rev-parse HEAD:").await).unwrap().trim().to_owned();
    for format in [Tar, Zip] {
        let packed =
            shell(home, &format!("git -C repo archive --format={} HEAD", ["tar", "zip"][format as usize])).await;
        assert_eq!(client.unpack(format, &packed).await, Ok(expected.clone()), "{format:?}");
    }
    shell(home, "cd repo; rm -rf .git; cp --sparse=always holes copy; mv copy holes").await;
    for flags in ["--format=v7", "--format=pax", "-S --format=gnu", "-S --format=pax"] {
        let packed = shell(home, &format!("tar c {flags} -C repo .")).await;
        assert_eq!(client.unpack(Tar, &packed).await, Ok(expected.clone()), "{flags}");
    }

    let plain = shell(home, "tar c -C repo . | tee plain").await;
    for command in ["gzip", "bzip2", "xz", "xz --format=lzma", "zstd", "lz4", "lz4 -l"] {
        if !has_program(command.split(' ').next().unwrap()) {
            continue;
        }
        let mut packings = vec![shell(home, &format!("{command} <plain")).await];
        // Parallel compressors write several streams. This first one ends between two members.
        let in_two = format!("head -c 512 plain | {command}; tail -c +513 plain | {command}");
        match command {
            "xz --format=lzma" => packings.push(lzip(&plain, &packings[0])),
            "lz4 -l" => {}
            _ => packings.push(shell(home, &in_two).await),
        }
        for (which, packed) in packings.iter().enumerate() {
            assert_eq!(client.unpack(Tar, packed).await, Ok(expected.clone()), "{command} {which}");
            assert_eq!(client.unpack(Tar, &packed[..packed.len() / 2]).await, Err(UnpackError), "{command} {which}");
        }
    }
}

#[tokio::test]
async fn tar_members_are_taken_as_unpacking_would() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let archive = [
        tar_member(b'5', "./", 0o755, "", b""),
        tar_member(b'0', "./twice", 0o755, "", b"first"),
        tar_member(b'0', "twice", 0o4644, "", b"second"),
        tar_member(b'0', "a//for-others", 0o601, "", b"x"),
        tar_member(b'1', "hard", 0o601, "./a/for-others", b""),
        END.into(),
    ];
    let expected = files([("twice", file("second")), ("a/for-others", program("x")), ("hard", program("x"))]);
    assert_eq!(client.unpack(Tar, &archive.concat()).await, Ok(tree_id(&expected)));
    for (kind, status) in [(b'1', UnpackError), (b'3', InternalError), (b'6', InternalError)] {
        let archive = [tar_member(kind, "odd", 0o644, "../plain", b""), END.into()].concat();
        assert_eq!(client.unpack(Tar, &archive).await, Err(status), "{}", kind as char);
    }
}

#[tokio::test]
async fn a_sparse_file_needs_a_sound_map_and_room_for_its_holes() {
    let daemon = Daemon::with_settings("just.max_size = '2MiB'").await;
    let client = daemon.client().await;
    for (major, size, map, expected) in [
        (1, 5, "2\n1\n1\n3\n1\n", Ok(tree_id(&files([("holes", file("\0a\0b\0"))])))),
        (0, 5, "0\n", Err(UnpackError)),
        (1, 5, "1\n4\n2\n", Err(UnpackError)),
        (1, 5, "1\n0\n3\n", Err(UnpackError)),
        (1, 5, "9\n0\n1\n", Err(UnpackError)),
        (1, 3 * MIB, "0\n", Err(UnpackError)),
        (1, usize::MAX, "0\n", Err(UnpackError)),
    ] {
        let records = [format!("major={major}"), "name=holes".into(), format!("realsize={size}")]
            .map(|field| format!("{} GNU.sparse.{field}\n", field.len() + 15));
        let archive = [
            tar_member(b'x', "header", 0o644, "", records.concat().as_bytes()),
            tar_member(b'0', "GNUSparseFile.0/holes", 0o644, "", format!("{map:\0<512}ab").as_bytes()),
            END.into(),
        ];
        assert_eq!(client.unpack(Tar, &archive.concat()).await, expected, "{major} {size} {map:?}");
    }
}

#[tokio::test]
async fn a_folder_of_an_archive_can_be_asked_for_and_sent_to_the_cas() {
    for (settings, blobs) in [("", git_objects(&sample())), (COMPATIBLE, directories(&sample()))] {
        let daemon = Daemon::with_settings(settings).await;
        let client = daemon.client().await;
        let whole = client.put_archive(Tar, &tar(&members(&below("pkg", &sample())))).await;
        let request = ServeArchiveTreeRequest { subdir: "pkg".into(), sync_tree: true, ..whole.clone() };
        let reply: ServeArchiveTreeResponse = client.just("SourceTree/ServeArchiveTree", request).await.unwrap();
        assert_eq!((reply.status(), reply.tree), (ArchiveStatus::Ok, tree_id(&sample())));
        assert_eq!(reply.digest.unwrap().hash, blobs.last().unwrap().digest.hash);
        client.assert_serves_all(&blobs).await;
        for request in [
            ServeArchiveTreeRequest { subdir: "absent".into(), ..whole.clone() },
            ServeArchiveTreeRequest { archive_type: 2, ..whole.clone() },
            ServeArchiveTreeRequest { resolve_symlinks: 4, ..whole },
        ] {
            assert_eq!(client.archive_tree(request).await, Err(InternalError));
        }

        let request =
            ServeArchiveTreeRequest { sync_tree: true, ..client.put_archive(Tar, &tar(&[("up", link(".."))])).await };
        let reply: ServeArchiveTreeResponse = client.just("SourceTree/ServeArchiveTree", request).await.unwrap();
        assert_eq!((reply.status(), reply.tree), (ArchiveStatus::SyncError, tree_id(&files([("up", link(".."))]))));
    }
}

/// The links lie in the folder that is asked for, beside `a/file`.
async fn resolve(client: &Client, links: &Members<'_>, rule: Links) -> Result<String, ArchiveStatus> {
    let mut content = below("pkg", &files([links, &[("a/file", program("x"))]].concat()));
    content.insert("outside".into(), file("outside"));
    let whole = client.put_archive(Tar, &tar(&members(&content))).await;
    client.archive_tree(ServeArchiveTreeRequest { subdir: "pkg".into(), resolve_symlinks: rule as i32, ..whole }).await
}

#[tokio::test]
async fn each_rule_for_links_gives_its_tree() {
    let daemon = Daemon::start().await;
    let (client, x) = (daemon.client().await, || program("x"));
    let links = [("a/near", link("file")), ("b/far", link("../a/file")), ("b/folder", link("../a"))];
    for (rule, expected) in [
        (Links::None, &links[..]),
        (Links::Ignore, &[("b", Node::Folder)]),
        (
            Links::Partial,
            &[("a/near", link("file")), ("b/far", x()), ("b/folder/file", x()), ("b/folder/near", link("file"))],
        ),
        (Links::Complete, &[("a/near", x()), ("b/far", x()), ("b/folder/file", x()), ("b/folder/near", x())]),
    ] {
        let expected = tree_id(&files([expected, &[("a/file", x())]].concat()));
        assert_eq!(resolve(&client, &links, rule).await, Ok(expected.clone()), "{rule:?}");
        assert_eq!(client.check_root(&expected).await, CheckStatus::Ok);
    }
}

#[tokio::test]
async fn a_link_that_cannot_be_resolved_fails_only_the_rules_that_must() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let names: Vec<_> = (0..2000).map(|number| format!("b/{number:04}")).collect();
    let mut chain: Vec<_> = names.array_windows().map(|[from, to]| (&**from, link(format!("../{to}")))).collect();
    chain.push((&names[1999], file("end")));
    for (what, links, is_upwards) in [
        ("absolute", &[("l", link("/pkg/a/file"))][..], true),
        ("out of the folder", &[("l", link("../outside"))], true),
        ("dangling upwards", &[("b/l", link("../absent"))], true),
        ("to its own folder", &[("b/l", link("../b"))], true),
        ("an upward cycle", &[("a/l", link("../b/l")), ("b/l", link("../a/l"))], true),
        ("an endless chain", &chain, true),
        ("dangling", &[("l", link("absent"))], false),
        ("a cycle", &[("l", link("m")), ("m", link("l"))], false),
    ] {
        for (rule, fails) in
            [(Links::None, false), (Links::Ignore, false), (Links::Partial, is_upwards), (Links::Complete, true)]
        {
            assert_eq!(resolve(&client, links, rule).await.err(), fails.then_some(ResolveError), "{what}, {rule:?}");
        }
    }
}

#[tokio::test]
async fn no_path_leads_out_of_an_archive() {
    let (daemon, outside) = (Daemon::start().await, Home::new());
    let (client, folder) = (daemon.client().await, outside.path("").display().to_string());
    let (absolute, climbing) = (format!("{folder}escaped"), format!("{}{folder}escaped", "../".repeat(12)));
    let (deep, long) = ("d/".repeat(256) + "file", "n".repeat(4097));
    for (what, members) in [
        ("absolute", &[(&*absolute, file("x"))][..]),
        ("climbing", &[(&*climbing, file("x"))]),
        ("climbing back in", &[("a/../b", file("x"))]),
        ("a climbing folder", &[("..", Node::Folder)]),
        ("through a link", &[("link", link(&folder)), ("link/escaped", file("x"))]),
        ("through a file", &[("a", file("x")), ("a/b", file("x"))]),
        ("a link over a folder", &[("a/b", file("x")), ("a", link(&folder))]),
        ("a file as the root", &[(".", file("x"))]),
        ("too deep", &[(&*deep, file("x"))]),
        ("too long", &[(&*long, file("x"))]),
    ] {
        for (name, kind, pack) in FORMATS {
            assert_eq!(client.unpack(kind, &pack(members)).await, Err(UnpackError), "{what} in {name}");
        }
    }
    assert!(disk::files(&outside.path("")).is_empty());
    client.unpack(Tar, &tar(&[(&deep[2..], file("x"))])).await.unwrap();
}

#[tokio::test]
async fn a_broken_archive_is_an_error_each_time() {
    let daemon = Daemon::start().await;
    let (client, content) = (daemon.client().await, [("a", file(noise(2000))), ("b", file(noise(2000)))]);
    let mut flipped = zip(&content);
    flipped[1000] ^= 1;
    let mut broken = vec![(Zip, flipped), (Tar, gzip(b"")), (Tar, gzip(b"text"))];
    for (_, kind, pack) in FORMATS {
        let whole = pack(&content);
        broken.extend([0, 3, 100, 1000, 2530, 2600, 4000].map(|length| (kind, whole[..length].to_vec())));
        broken.push((kind, [&whole[..6], &noise(3000)].concat()));
    }
    for (place, (kind, data)) in broken.iter().chain(&broken).enumerate() {
        assert_eq!(client.unpack(*kind, data).await, Err(UnpackError), "number {place}, of {} bytes", data.len());
    }
}

#[tokio::test]
async fn an_archive_cannot_expand_past_the_limit() {
    let daemon = Daemon::with_settings("just.max_size = '2MiB'").await;
    let (client, names) = (daemon.client().await, (0..300).map(|number| number.to_string()).collect::<Vec<_>>());
    let each = |count, content: fn() -> Vec<u8>| names[..count].iter().map(|name| (&**name, file(content()))).collect();
    let bombs: [(_, Vec<_>); 4] = [
        ("one large file", each(1, || vec![0; 2 * MIB + 1])),
        ("the same file often", each(30, || vec![0; 100 * KIB])),
        ("more than half on disk", each(3, || noise(400 * KIB))),
        ("a block on disk for each file", each(300, || noise(8))),
    ];
    for (what, members) in bombs {
        for (name, kind, pack) in FORMATS {
            assert_eq!(client.unpack(kind, &pack(&members)).await, Err(UnpackError), "{what} in {name}");
        }
    }
    assert_eq!(client.unpack(Tar, &gzip(&tar(&[(&"n".repeat(17 * MIB), file(""))]))).await, Err(UnpackError));
    let left: u64 = disk::files(&daemon.home.data_dir().join("just")).values().map(|file| file.len()).sum();
    assert!(left < 100, "{left} bytes are left");
    client.unpack(Tar, &gzip(&tar(&[("fits", file(vec![0; 2 * MIB - KIB]))]))).await.unwrap();
}
