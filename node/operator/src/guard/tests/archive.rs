use super::*;

impl Bench {
    fn export(&mut self, name: &str) -> PathBuf {
        export_guard(&self.closed(""), &self.path(name)).unwrap();
        self.path(name)
    }

    fn import(&mut self, file: &Path) -> Result<Imported, ArchiveError> {
        import_guard(&self.closed(""), file)
    }

    /// Undoes the writes since `back_up("guard/record")`, as a snapshot of the disk would.
    fn roll_back(&mut self, from: u64, to: u64) {
        self.restore("guard/record");
        let [from, to] = [from, to].map(|writes| self.path(&format!("guard/seal/{writes}")));
        fs::rename(from, to).unwrap();
    }
}

#[test]
fn an_export_replaces_a_lost_record_only_if_it_is_the_latest_and_someone_vouches() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    let old = bench.export("old");
    bench.pay(coin, spec()).unwrap();
    let latest = bench.export("latest");
    assert_eq!(fs::metadata(&latest).unwrap().mode() & 0o777, 0o600);
    fs::remove_dir_all(bench.closed("guard/record")).unwrap();

    assert_eq!(bench.import(&old).unwrap(), Imported { leaves: 2, added: 2, was_behind: true });
    bench.guard().vouch();
    bench.check_halted(coin, "older than its last write");
    assert_eq!(bench.import(&latest).unwrap(), Imported { leaves: 4, added: 4, was_behind: true });
    bench.check_halted(coin, "behind an import");
    bench.guard().vouch();
    bench.guard = None;
    bench.check_remembers(coin);
}

#[test]
fn an_old_export_takes_nothing_away() {
    let mut bench = Bench::new(true);
    let coin = bench.coin();
    let old = bench.export("old");
    bench.pay(coin, spec()).unwrap();
    assert_eq!(bench.import(&old).unwrap(), Imported { leaves: 2, added: 0, was_behind: false });
    assert_eq!(bench.guard().writes(), Some(2));
    bench.check_remembers(coin);
}

#[test]
fn an_import_that_shows_the_record_to_be_stale_halts_it_and_reaches_the_mirror() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    bench.back_up("guard/record");
    bench.pay(coin, spec()).unwrap();
    let latest = bench.export("latest");
    bench.roll_back(2, 1);
    bench.is_mirrored = true;
    assert!(bench.guard().halt().is_none());

    assert!(bench.import(&latest).unwrap().was_behind);
    assert!(!bench.import(&latest).unwrap().was_behind);
    bench.check_halted(coin, "behind an import");
    bench.guard().vouch();
    fs::remove_dir_all(bench.closed("guard/record")).unwrap();
    bench.guard().vouch();
    bench.check_remembers(coin);
}

#[test]
fn a_conflicting_export_is_refused_whole() {
    let mut bench = Bench::new(false);
    let coin = bench.coin();
    bench.back_up("guard/record");
    bench.forfeit(coin, 1).unwrap();
    (0..8).for_each(|_| _ = bench.coin());
    let other = bench.export("other");
    bench.roll_back(10, 1);
    bench.forfeit(coin, 2).unwrap();
    let before = fs::read(bench.export("before")).unwrap();
    let [id, _] = bench.ids(&coin);
    assert!(matches!(bench.import(&other), Err(ArchiveError::Conflict(leaf)) if leaf == id));
    assert_eq!(fs::read(bench.export("after")).unwrap(), before);
}

#[test]
fn a_foreign_altered_or_cut_file_adds_nothing() {
    let mut bench = Bench::new(false);
    let coin = bench.spent();
    let (file, mut stranger) = (bench.export("file"), Bench::new(false));
    let foreign = fs::read(stranger.export("file")).unwrap();
    let bytes = fs::read(&file).unwrap();
    fs::remove_dir_all(bench.closed("guard/record")).unwrap();
    let mut error = |bytes: &[u8]| {
        fs::write(&file, bytes).unwrap();
        bench.import(&file).unwrap_err()
    };
    assert!(matches!(error(&foreign), ArchiveError::Foreign));
    assert!(matches!(error(&[&bytes[..49], &foreign[49..]].concat()), ArchiveError::Damaged));
    assert!(matches!(error(&[b"arktower guard 2\n", &bytes[17..]].concat()), ArchiveError::Format));
    assert!(matches!(error(b""), ArchiveError::Format));
    // The last frame has 38 bytes.
    for at in [49, 54, bytes.len() / 2, bytes.len() - 38, bytes.len() - 1] {
        let mut altered = bytes.clone();
        altered[at] ^= 0x80;
        assert!(matches!(error(&altered), ArchiveError::Damaged), "{at}");
        assert!(matches!(error(&bytes[..at]), ArchiveError::Damaged), "{at}");
    }
    bench.guard().vouch();
    bench.check_halted(coin, "has no record");
}

#[test]
fn a_guard_that_signs_locks_both_out_and_no_file_is_replaced() {
    let mut bench = Bench::new(false);
    let (file, dir) = (bench.export("file"), bench.path(""));
    let error = export_guard(&dir, &file).unwrap_err();
    assert!(error.to_string().contains("File exists"), "{error}");
    bench.coin();
    for error in [export_guard(&dir, &bench.path("new")).err(), import_guard(&dir, &file).err()] {
        assert!(matches!(error, Some(ArchiveError::Guard(Halt::Store(StoreError::Open { .. })))));
    }
}
