use super::*;

const A: Account = 0;
const B: Account = 1;

/// Begins at that second, and asks to commit.
fn submit(books: &mut Books, second: u64, reads: &[(Account, Number)], writes: &[Account]) -> Number {
    let number = books.begin(Duration::from_secs(second), 0, "test");
    reads.iter().for_each(|&(account, version)| books.read(number, account, version));
    books.submit(number, writes.iter().copied());
    number
}

fn run(books: &mut Books, (began, ended): (u64, u64), reads: &[(Account, Number)], writes: &[Account]) -> Number {
    let number = submit(books, began, reads, writes);
    books.commit(Duration::from_secs(ended), number);
    number
}

fn fails_with(books: &Books, words: &str) -> bool {
    books.check().is_err_and(|violation| violation.contains(words))
}

#[test]
fn an_acknowledged_transfer_is_in_every_later_read() {
    for (began, allowed) in [(2, true), (4, false)] {
        let mut books = Books::default();
        run(&mut books, (1, 3), &[(A, OPENING), (B, OPENING)], &[A, B]);
        run(&mut books, (began, 5), &[(B, OPENING)], &[]);
        assert_eq!(books.check().is_ok(), allowed);
    }
}

#[test]
fn a_transfer_in_doubt_is_whole_or_absent() {
    for (in_a, in_b) in [(false, false), (true, true), (true, false), (false, true)] {
        let mut books = Books::default();
        let transfer = submit(&mut books, 1, &[(A, OPENING), (B, OPENING)], &[A, B]);
        let version = |is_there| if is_there { transfer } else { OPENING };
        run(&mut books, (2, 3), &[(A, version(in_a)), (B, version(in_b))], &[]);
        assert_eq!(fails_with(&books, "the last before the first"), in_a != in_b);
        assert_eq!(books.doubts(), if in_a || in_b { (1, 0) } else { (0, 1) });
    }
}

#[test]
fn once_half_a_transfer_was_seen_so_is_the_other() {
    let mut books = Books::default();
    let transfer = submit(&mut books, 1, &[(A, OPENING), (B, OPENING)], &[A, B]);
    run(&mut books, (2, 3), &[(A, transfer)], &[]);
    run(&mut books, (4, 5), &[(B, OPENING)], &[]);
    assert!(fails_with(&books, "the last had ended"));
}

#[test]
fn a_refused_transfer_is_never_seen() {
    let mut books = Books::default();
    let transfer = submit(&mut books, 1, &[(A, OPENING)], &[A]);
    books.witness(transfer);
    assert_eq!(books.check(), Ok(()));
    books.refuse(transfer);
    assert!(fails_with(&books, "never committed"));
}

#[test]
fn lost_updates_and_write_skew_show() {
    for (second_writes, words) in [(A, "the same version"), (B, "the last before the first")] {
        let mut books = Books::default();
        run(&mut books, (1, 3), &[(A, OPENING), (B, OPENING)], &[A]);
        run(&mut books, (2, 4), &[(A, OPENING), (B, OPENING)], &[second_writes]);
        assert!(fails_with(&books, words));
    }
}

#[test]
fn forgetting_excuses_what_follows_in_those_accounts_and_nothing_else() {
    for (stale, before_forgetting, allowed) in [(B, false, true), (B, true, false), (A, false, false)] {
        let mut books = Books::default();
        run(&mut books, (1, 2), &[(A, OPENING), (B, OPENING)], &[A, B]);
        if !before_forgetting {
            books.forget([B]);
        }
        run(&mut books, (3, 4), &[(stale, OPENING)], &[]);
        books.forget([B]);
        assert_eq!(books.check().is_ok(), allowed);
    }
}

#[test]
fn closing_excuses_what_follows() {
    let mut books = Books::default();
    run(&mut books, (1, 2), &[(A, OPENING)], &[A]);
    books.close();
    run(&mut books, (3, 4), &[(A, OPENING)], &[A]);
    assert_eq!(books.check(), Ok(()));
}
