/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The country of an address, from one table that every rule set shares. */
#pragma once

#include "geo.h"
#include "link_control.h"
#include "rules.h"

#define MAX_COUNTRY_RANGES (1 << 24)

/* From this address up to the next row's. Rows are sorted, with IPv4 after IPv6. */
struct country_range {
	__u64 high;
	__u64 low;
	/* The two letters of the code, or 0. */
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

/* Empty while no policy names a country. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct country_table);
} countries SEC(".maps");

/* Whether a border is at or before an address. */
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

/* The cluster's own addresses are in no country. */
__noinline __u32 country_class(const struct address *address)
{
	const struct country_range *range;
	__u32 index = 0;
	void *table;

	if (!address || geo_exempts(address))
		return 0;
	table = bpf_map_lookup_elem(&countries, &index);
	if (!table)
		return address_is_ipv4(address) && address_is_private(address) ? 0 :
										 CLASS_UNLOCATED;

	/* The first row is at the first address: 0, but the verifier must not count on that. */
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
