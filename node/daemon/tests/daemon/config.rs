//! Settings and amounts as people write them.

use arktower_daemon::{AmountError, Config, Error, Overrides, Role, init, parse_amount};
use bitcoin::{Amount, Network};
use tempfile::TempDir;

const HEAD: &str = "version = 1\nrole = \"member\"\nnetwork = \"regtest\"\n";

fn load_bytes(file: &[u8], overrides: &Overrides) -> Result<Config, Error> {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("config.toml"), file).unwrap();
    Config::load(folder.path(), overrides)
}

fn load(body: &str, overrides: &Overrides) -> Result<Config, Error> {
    load_bytes(format!("{HEAD}{body}").as_bytes(), overrides)
}

fn variables(pairs: &[(&str, &str)]) -> Overrides {
    Overrides::from_variables(pairs.iter().map(|(name, value)| ((*name).into(), (*value).into())))
}

#[test]
fn an_amount_means_the_same_in_every_clear_form() {
    let forms = [
        "21000",
        "21_000 sat",
        " 21000SATS\r\n",
        "0.00021 BTC",
        ".00021btc",
        "0.000_210_000_0 BTC",
    ];
    for text in forms {
        assert_eq!(parse_amount(text), Ok(Amount::from_sat(21_000)), "{text}");
    }
    assert_eq!(parse_amount("1 BTC"), Ok(Amount::ONE_BTC));
    assert_eq!(parse_amount("0.12345678 BTC"), Ok(Amount::from_sat(12_345_678)));
    assert_eq!(parse_amount("21000000 BTC"), Ok(Amount::MAX_MONEY));
}

#[test]
fn a_doubtful_amount_names_its_cause() {
    use AmountError::*;
    for (text, cause) in [
        ("1,000", Comma),
        ("0,5 BTC", Comma),
        ("0.5", NoUnit),
        ("1.000", NoUnit),
        ("1.000 sat", FractionOfSat),
        ("0.000000001 BTC", TooPrecise),
        ("5 mBTC", Unit),
        ("21k", Unit),
        ("-1", Negative),
        ("21000001 BTC", TooLarge),
        ("99999999999999999999999", TooLarge),
        ("1e3", Form),
        ("1.2.3 BTC", Form),
        ("", Form),
        ("٣", Form),
    ] {
        assert_eq!(parse_amount(text), Err(cause), "{text}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let none = Overrides::new();
    let clean = load("[member]\nquota_sat = 21000\n", &none).unwrap().to_toml();
    assert!(clean.contains("quota_sat = 21000\n"));
    for bom in ["", "\u{feff}"] {
        let text = format!("{bom}{HEAD}# Δ\n[member]\nquota_sat = \"0.00021 BTC\"\n")
            .replace('\n', "\r\n");
        let [little, big] = [u16::to_le_bytes, u16::to_be_bytes]
            .map(|order| text.encode_utf16().flat_map(order).collect::<Vec<_>>());
        for file in [little, big, text.into_bytes()] {
            assert_eq!(load_bytes(&file, &none).unwrap().to_toml(), clean);
        }
    }
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let file = "[member]\nsettle_depth = 1\nmin_delta_ms = 1\nmax_fee_ppm = 1\nquota_sat = 1\n";
    let environment = variables(&[
        ("ARKTOWER_MEMBER_MIN_DELTA_MS", "2"),
        ("ARKTOWER_MEMBER_MAX_FEE_PPM", "2"),
        ("ARKTOWER_API_HOSTS", "A.example, b.example"),
        ("ARKTOWER_OPERATOR_ROLLOVER", "true"),
        ("ARKTOWER_DATA", "elsewhere"),
    ]);
    let overrides = environment.with_all(["member.max_fee_ppm=3", "member.quota_sat="]);
    let text = load(file, &overrides).unwrap().to_toml();
    let hosts = "hosts = [\"a.example\", \"b.example\"]";
    for line in
        ["settle_depth = 1", "min_delta_ms = 2", "max_fee_ppm = 3", "# quota_sat is not set", hosts]
    {
        assert!(text.lines().any(|known| known == line), "{line} in {text}");
    }
}

#[test]
fn a_mistake_names_its_cause() {
    for (body, cause) in [
        ("[member]\nqouta_sat = 1", "did you mean member.quota_sat?"),
        ("[member]\nquota = 1", "did you mean member.quota_sat?"),
        ("[chian]\nurl = \"\"", "did you mean chain.url?"),
        ("[api]\nlisen = \"\"", "did you mean api.listen?"),
        ("cookie = \"\"", "did you mean chain.cookie?"),
        ("[log]\nzebra = 1", "list all keys"),
        ("[operator]\nrollover = true", "this node's role is member"),
        ("[member]\nquota_sat = \"1,000\"", "a comma marks thousands"),
        ("[member]\nquota_sat = 1,000", "a comma marks thousands"),
        ("[member]\nquota_sat = 21_000 sat", "needs quotes"),
        ("[member]\nquota_sat = 0.5", "without a unit"),
        ("[member]\nsettle_exposure_percent = 300", "out of range"),
        ("[log]\nlevel = \"verbose\"", "log.level in config.toml: it must be error"),
        ("[api]\nlisten = \"192.0.2.1:80\"", "set api.allow_remote"),
        ("[gossip]\nannounce = [\"/ip4/0.0.0.0/tcp/9\"]", "that others can dial"),
        ("[ark]\noperator = \"/ip4/192.0.2.1/tcp/9\"", "must end with /p2p/"),
        ("[chain]\nurl = \"https://core.example\"", "run a local proxy"),
        ("[webhook]\nurl = \"http://shop.example\"", "set webhook.secret"),
        ("[webhook]\nevents = [\"payment.acepted\"]", "event kinds"),
        ("\n[log\n", "line 5"),
    ] {
        let error = load(body, &Overrides::new()).unwrap_err();
        assert!(error.is_input() && error.to_string().contains(cause), "{body}: {error}");
    }
    for (overrides, cause) in [
        (variables(&[("ARKTOWER_LOG_LEVL", "info")]), "ARKTOWER_LOG_LEVL; did you mean log.level?"),
        (Overrides::new().with("network=mainnet"), "fixed by `arktower init`"),
    ] {
        let error = load("", &overrides).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    let later = load_bytes(HEAD.replace('1', "2").as_bytes(), &Overrides::new()).unwrap_err();
    assert!(later.to_string().contains("needs a later arktower"));
}

#[test]
fn secrets_reach_no_message() {
    let overrides = Overrides::new().with_all([
        "chain.user=u",
        "chain.password=hunter2",
        "webhook.url=http://shop.example/hunter2",
        "webhook.secret=hunter2-hunter2-hunter2",
    ]);
    let mut shown = format!("{overrides:?} {:?}", load("", &overrides).unwrap());
    let files = [
        "password = hunter2",
        "password = \"hunter2",
        "pasword = \"hunter2\"",
        "url = \"http://u:hunter2@h\"",
    ];
    let errors = files.map(|line| load(&format!("[chain]\n{line}"), &Overrides::new()));
    let flags = ["chain.password hunter2", "webhook.secret=hunter2"];
    for error in errors.into_iter().chain(flags.map(|flag| load("", &Overrides::new().with(flag))))
    {
        shown += &format!("{0} {0:?}", error.unwrap_err());
    }
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[test]
fn each_default_in_a_new_file_is_explained_and_can_be_switched_on() {
    for role in [Role::Member, Role::Operator] {
        for network in [Network::Regtest, Network::Signet, Network::Bitcoin] {
            let (folder, none) = (TempDir::new().unwrap(), Overrides::new());
            let path = init(folder.path(), role, network, None, &none).unwrap().config;
            let text = std::fs::read_to_string(path).unwrap();
            assert!(!text.contains("\n# \n"), "a key has no comment: {text}");
            let lines = text.lines().map(|line| {
                if line.contains(" = ") { line.trim_start_matches("# ") } else { line }
            });
            let switched_on = load_bytes(lines.collect::<Vec<_>>().join("\n").as_bytes(), &none);
            let defaults = Config::load(folder.path(), &none).unwrap().to_toml();
            assert_eq!(switched_on.unwrap().to_toml(), defaults);
            assert!(defaults.contains("[api]\nlisten = \"127.0.0.1:"));
        }
    }
}
