/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Finds the country of an address, in one table that all rule sets share. */
#pragma once

#include "geo.h"
#include "link_control.h"
#include "rules.h"

#define MAX_COUNTRY_RANGES (1 << 24)

/* A range runs from this address up to the next row's. Rows are sorted, IPv6 before IPv4. */
struct country_range {
	__u64 high;
	__u64 low;
	/* The two letters of the country code, or 0 for no country. */
	__u16 country;
	bool is_ipv4;
	__u8 padding[5];
};

struct country_table {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_INNER_MAP);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct country_range));
};

/* Holds the country table. Empty while no policy names a country. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct country_table);
} countries SEC(".maps");

/* Whether a range starts at or before an address. */
static __always_inline bool range_starts_by(const struct country_range *range,
					    const struct address *address)
{
	bool ipv4 = address_is_ipv4(address);
	__u64 high = bpf_be64_to_cpu(address->high);

	if (range->is_ipv4 != ipv4)
		return ipv4;
	if (range->high != high)
		return range->high < high;
	return range->low <= bpf_be64_to_cpu(address->low);
}

/* The class of the peer's country, or 0. The cluster's own addresses are in no country. */
__noinline __u32 country_class(struct policy_context *policy)
{
	const struct country_range *range;
	struct address *address;
	__u32 index = 0;
	void *table;

	if (!policy || geo_exempts(&policy->peer))
		return 0;
	address = &policy->key.by_country;
	*address = geo_address(&policy->peer);
	table = bpf_map_lookup_elem(&countries, &index);
	if (!table)
		return address_is_ipv4(address) && address_is_private(address) ? 0 :
										 CLASS_UNLOCATED;

	/*
	 * Binary search. The first row's address is always 0; reading the 0 from there hides it
	 * from the verifier, which would otherwise follow each value that `index` can take.
	 */
	range = bpf_map_lookup_elem(table, &index);
	index = range ? range->low : 0;
	for (__u32 bit = MAX_COUNTRY_RANGES / 2; bit; bit /= 2) {
		index ^= bit;
		range = bpf_map_lookup_elem(table, &index);
		if (!range || !range_starts_by(range, address))
			index ^= bit;
	}
	range = bpf_map_lookup_elem(table, &index);
	return range && range->country ? CLASS_COUNTRY + range->country : 0;
}
