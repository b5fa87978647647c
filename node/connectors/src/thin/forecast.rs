//! How large the replies to a connection's unanswered requests are likely to be.
//!
//! A few bytes of request can ask for megabytes, and the size is known only once they are in memory. So a connection
//! begins with few requests in flight, gets more as its replies prove small, and fewer as soon as one is large.

/// With the default limit on bytes in flight, this allows 32 requests.
const FIRST_GUESS_BYTES: usize = 512 << 10;

pub(super) struct Forecast {
    bytes_each: usize,
}

impl Default for Forecast {
    fn default() -> Self {
        Self { bytes_each: FIRST_GUESS_BYTES }
    }
}

impl Forecast {
    pub fn observe(&mut self, reply_bytes: usize) {
        self.bytes_each = reply_bytes.max(self.bytes_each - self.bytes_each / 8);
    }

    #[inline]
    pub fn bytes_for(&self, replies: usize) -> usize {
        self.bytes_each * replies
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ThinConfig;

    #[test]
    fn small_replies_open_the_window_and_one_large_reply_closes_it() {
        let config = ThinConfig::default();
        let window = |forecast: &Forecast| {
            (0..config.max_requests_in_flight)
                .take_while(|&n| forecast.bytes_for(n) < config.max_bytes_in_flight)
                .count()
        };
        let mut forecast = Forecast::default();
        assert_eq!(window(&forecast), 32);
        (0..32).for_each(|_| forecast.observe(100));
        assert_eq!(window(&forecast), config.max_requests_in_flight);
        forecast.observe(8 << 20);
        assert_eq!(window(&forecast), 2);
    }
}
