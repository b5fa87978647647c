//! Expiry policies, which JCache wraps in factories.

use firesteel_metadata::{ExpiryPolicy, Lifetime};

use crate::bean::Bean;
use crate::expression::TIME_UNITS;
use crate::note::Result;
use crate::value::Value;

/// In milliseconds: the longest duration that a setting can have.
pub const CENTURY: i64 = 100 * 365 * 24 * 3_600_000;

const DURATIONS: &[(&str, i64)] = &[
    ("ZERO", 0),
    ("ONE_MINUTE", 60_000),
    ("FIVE_MINUTES", 300_000),
    ("TEN_MINUTES", 600_000),
    ("TWENTY_MINUTES", 1_200_000),
    ("THIRTY_MINUTES", 1_800_000),
    ("ONE_HOUR", 3_600_000),
    ("ONE_DAY", 86_400_000),
    ("ETERNAL", i64::MAX),
];

/// Nothing if it is refused.
pub fn read(value: &Value) -> Result<Option<ExpiryPolicy>> {
    let mut bean = value.any_bean()?;
    let is_wrapper = bean.class.strip_prefix("javax.cache.configuration.FactoryBuilder").is_some_and(|rest| {
        matches!(
            (rest, bean.factory_method),
            ("", Some("factoryOf")) | ("$SingletonFactory" | ".SingletonFactory", None)
        )
    });
    if is_wrapper
        && let Some(policy) = bean.arguments(&["instance"])?.pop().map(|it| it.as_bean()).transpose()?.flatten()
    {
        bean = policy;
    }
    let Some(policy) = policy(&mut bean)? else {
        value.refuse("only JCache's five policies are known, and without this one entries would outlive their time");
        return Ok(None);
    };
    bean.factory_method.take_if(|method| *method == "factoryOf");
    bean.finish(&[]).map(|()| Some(policy))
}

fn policy(bean: &mut Bean) -> Result<Option<ExpiryPolicy>> {
    if bean.is("internal.processors.platform.cache.expiry.PlatformExpiryPolicyFactory") {
        let [create, update, access] = &bean.arguments(&["create", "update", "access"])?[..] else {
            return Err(bean.place.note("PlatformExpiryPolicyFactory takes three durations"));
        };
        let read = |value: &Value| match value.number()? {
            -2 => Ok(Lifetime::Unchanged),
            -1 => Ok(Lifetime::Eternal),
            millis => lifetime(value, millis),
        };
        return Ok(Some(ExpiryPolicy { create: read(create)?, update: read(update)?, access: read(access)? }));
    }
    let (on_update, on_access) = match bean.class.strip_prefix("javax.cache.expiry.") {
        Some("EternalExpiryPolicy") => {
            return Ok(Some(ExpiryPolicy { create: Lifetime::Eternal, ..ExpiryPolicy::default() }));
        }
        Some("CreatedExpiryPolicy") => (false, false),
        Some("ModifiedExpiryPolicy") => (true, false),
        Some("AccessedExpiryPolicy") => (false, true),
        Some("TouchedExpiryPolicy") => (true, true),
        _ => return Ok(None),
    };
    let argument = bean.arguments(&["duration|expiryDuration"])?.pop();
    let create = duration(&argument.ok_or_else(|| bean.place.note("the expiry policy needs a duration"))?)?;
    let renewed = |renews| if renews { create } else { Lifetime::Unchanged };
    Ok(Some(ExpiryPolicy { create, update: renewed(on_update), access: renewed(on_access) }))
}

fn duration(value: &Value) -> Result<Lifetime> {
    let Some(mut bean) = value.as_bean()? else { return lifetime(value, value.choice(DURATIONS)?) };
    if bean.class != "javax.cache.expiry.Duration" {
        return Err(value.error("expected a javax.cache.expiry.Duration"));
    }
    let millis = match &bean.arguments(&["timeUnit", "durationAmount"])?[..] {
        [] => i64::MAX,
        // Spring matches arguments by their types, so either may come first.
        [amount, unit] if amount.number::<i64>().is_ok() => unit.choice(TIME_UNITS)?.saturating_mul(amount.number()?),
        [unit, amount] => unit.choice(TIME_UNITS)?.saturating_mul(amount.number()?),
        _ => return Err(bean.place.note("a Duration takes a time unit and an amount")),
    };
    bean.finish(&[])?;
    lifetime(value, millis)
}

fn lifetime(value: &Value, millis: i64) -> Result<Lifetime> {
    match u64::try_from(millis) {
        Ok(_) if millis > CENTURY => Ok(Lifetime::Eternal),
        Ok(millis) => Ok(Lifetime::Millis(millis)),
        Err(_) => Err(value.error("the duration is negative")),
    }
}
