use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::Condition::{Absent, Always, Equals};
use crate::Request::{Get, Write};

fn answered(request: Request, called: u64, returned: u64, found: Option<Value>) -> Operation {
    let outcome = Outcome::Answered { found, at: Duration::from_secs(returned) };
    Operation { outcome, ..in_doubt(request, called) }
}

fn in_doubt(request: Request, called: u64) -> Operation {
    Operation { node: 0, request, called: Duration::from_secs(called), outcome: Outcome::InDoubt }
}

fn put(value: Value) -> Request {
    Write(Always, Some(value))
}

#[test]
fn a_read_beside_a_write_may_see_either_value_but_not_go_back() {
    let history = |first, second| {
        check(&[answered(put(1), 1, 10, None), answered(Get, 2, 3, first), answered(Get, 4, 5, second)])
    };
    assert_eq!((history(None, None), history(None, Some(1)), history(Some(1), Some(1))), (Ok(()), Ok(()), Ok(())));
    assert_eq!(history(Some(1), None), Err(2));
}

#[test]
fn a_stale_read_is_rejected() {
    let history = [answered(put(1), 1, 2, None), answered(put(2), 3, 4, Some(1)), answered(Get, 5, 6, Some(1))];
    assert_eq!(check(&history), Err(2));
}

#[test]
fn a_lost_write_is_rejected() {
    assert_eq!(check(&[answered(put(1), 1, 2, None), answered(Get, 3, 4, None)]), Err(1));
}

#[test]
fn two_winners_of_one_compare_and_set_are_rejected() {
    let swap = |value, called| answered(Write(Equals(1), Some(value)), called, called + 5, Some(1));
    assert!(check(&[answered(put(1), 1, 2, None), swap(2, 3), swap(3, 4)]).is_err());
}

#[test]
fn a_write_in_doubt_takes_effect_at_most_once_and_only_after_its_call() {
    let late = [in_doubt(put(1), 1), answered(put(2), 2, 3, None), answered(Get, 4, 5, Some(1))];
    assert_eq!(check(&late), Ok(()));
    let twice = [in_doubt(put(1), 1), answered(put(2), 2, 3, Some(1)), answered(Get, 4, 5, Some(1))];
    assert!(check(&twice).is_err());
    assert_eq!(check(&[answered(Get, 1, 2, Some(1)), in_doubt(put(1), 3)]), Err(0));
}

#[test]
fn a_refused_write_must_not_take_effect() {
    let refused = Operation { outcome: Outcome::Refused, ..in_doubt(put(1), 1) };
    assert_eq!(check(&[refused, answered(Get, 2, 3, Some(1))]), Err(1));
}

#[test]
fn hundreds_of_writes_in_doubt_do_not_hide_a_stale_read() {
    let doubtful = |n: u32| in_doubt(if n.is_multiple_of(2) { put(100 + n) } else { Write(Always, None) }, n.into());
    let mut history: Vec<_> = (0..300).map(doubtful).collect();
    history.extend([answered(put(1), 400, 401, Some(110)), answered(Get, 402, 403, None)]);
    assert_eq!(check(&history), Ok(()));
    history.push(answered(Get, 404, 405, Some(1)));
    assert!(check(&history).is_err());
}

/// The definition itself: tries every order.
fn has_an_order(left: &[Operation], held: Option<Value>) -> bool {
    let returned = |operation: &Operation| match operation.outcome {
        Outcome::Answered { at, .. } => Some(at),
        Outcome::InDoubt | Outcome::Refused => None,
    };
    let Some(deadline) = left.iter().filter_map(returned).min() else { return true };
    left.iter().enumerate().any(|(at, next)| {
        let fits = match next.outcome {
            Outcome::Answered { found, .. } => found == held,
            Outcome::InDoubt => true,
            Outcome::Refused => false,
        };
        fits && next.called < deadline
            && has_an_order(&[&left[..at], &left[at + 1..]].concat(), next.request.apply(held))
    })
}

#[test]
fn agrees_with_trying_every_order() {
    let mut verdicts = [0; 2];
    for seed in 0..20_000 {
        let mut rng = StdRng::seed_from_u64(seed);
        // A true history, some of whose answers are then withheld or falsified.
        let (mut history, mut held) = (Vec::new(), None);
        for step in 1..=rng.random_range(1..=7) {
            let some_value = rng.random_range(1..=step);
            let condition =
                [Always, Always, Absent, Equals(some_value), Equals(held.unwrap_or(1))][rng.random_range(0..5)];
            let request =
                [Get, Write(condition, None), Write(condition, Some(step)), put(step)][rng.random_range(0..4)];
            // Calls are even and answers odd, so that they never tie.
            let moment = 20 + 4 * u64::from(step);
            let (called, returned) = (moment - 2 * rng.random_range(0..5), moment + 1 + 2 * rng.random_range(0..5));
            history.push(match rng.random_range(0..10) {
                0..3 => in_doubt(request, called),
                3 => answered(request, called, returned, None),
                4 => answered(request, called, returned, Some(some_value)),
                _ => answered(request, called, returned, held),
            });
            held = request.apply(held);
            if rng.random_bool(0.1) {
                history.push(in_doubt(request, called));
            }
        }
        history.sort_by_key(|operation| operation.called);
        let verdict = check(&history).is_ok();
        assert_eq!(verdict, has_an_order(&history, None), "seed {seed}: {history:#?}");
        verdicts[usize::from(verdict)] += 1;
    }
    assert!(verdicts.iter().all(|count| *count > 2000), "{verdicts:?}");
}
