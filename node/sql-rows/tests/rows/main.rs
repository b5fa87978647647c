mod entries;
mod values;
