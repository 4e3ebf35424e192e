/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/*
 * Parses a whole DNS message (RFC 1035) up to the end of its answer section. It follows no
 * compression pointer: a question cannot have one, and the records' own names are not needed.
 */
#pragma once

#include "rules.h"

#define DNS_PORT 53
#define DNS_HEADER_SIZE 12
#define DNS_MAX_NAME 255
#define DNS_MAX_LABEL 63
#define DNS_POINTER 0xc0
/* The type, class, TTL and data length that follow a record's name. */
#define DNS_RECORD_FIELDS 10

#define DNS_RESPONSE 0x8000
#define DNS_OPCODE 0x7800
#define DNS_RCODE 0x000f

#define DNS_TYPE_A 1
#define DNS_TYPE_AAAA 28
#define DNS_CLASS_IN 1

/* A power of two, for the verifier. The part above DNS_MAX_MESSAGE is for dns_stream.h. */
#define DNS_WINDOW 16384
#define DNS_MAX_MESSAGE 15000
/* More than a message has room for. */
#define DNS_MAX_ADDRESSES 1024

/* The loops' callbacks keep their state here, so that the verifier does not follow its values. */
struct dns_message {
	__u32 size;
	__u32 cursor;
	/* Identifies the question: its name in lower case, its type and its class. */
	__u64 question;
	/* While a name is read: its start, its characters so far, and what is left of the label. */
	__u32 name_start;
	__u32 characters;
	__u32 label_left;
	/* How many characters `key.name` gets. 0 while they are being counted. */
	__u32 name_size;
	__u32 records_left;
	bool is_name_read;
	struct name_key key;
	/* The offset of each A and AAAA record's type field. */
	__u32 addresses;
	__u16 offsets[DNS_MAX_ADDRESSES];
	/* A record is read from one masked offset, so the array is a record longer than the mask.
	 */
	__u8 bytes[DNS_WINDOW + 32];
};

static __always_inline const __u8 *dns_at(const struct dns_message *message, __u64 offset)
{
	barrier_var(offset);
	return &message->bytes[offset & (DNS_WINDOW - 1)];
}

static __always_inline __u32 read_be16(const __u8 *bytes)
{
	return bytes[0] << 8 | bytes[1];
}

static __always_inline __u32 read_be32(const __u8 *bytes)
{
	return read_be16(bytes) << 16 | read_be16(bytes + 2);
}

static __always_inline __u8 name_symbol(__u8 lower)
{
	bool is_plain = (lower >= 'a' && lower <= 'z') || (lower >= '0' && lower <= '9') ||
			lower == '-' || lower == '_';

	return is_plain ? lower : '?';
}

/* Reads one byte of the question's name. */
static long dns_name_step(UNUSED __u32 step, struct dns_message **context)
{
	struct dns_message *message = *context;
	__u8 byte = *dns_at(message, message->cursor++);
	__u64 index;

	if (message->label_left && byte >= 'A' && byte <= 'Z')
		byte += 'a' - 'A';
	message->question = (message->question ^ byte) * 0x100000001b3;
	if (!message->label_left) {
		message->label_left = byte;
		message->is_name_read = !byte;
		return !byte || byte > DNS_MAX_LABEL ? LOOP_BREAK : LOOP_CONTINUE;
	}
	message->label_left--;
	index = message->name_size - ++message->characters;
	barrier_var(index);
	if (index < sizeof(message->key.name))
		message->key.name.bytes[index] =
			name_symbol(byte) | (message->label_left ? 0 : LABEL_START);
	return LOOP_CONTINUE;
}

/* `size` is as for `name_size`. Leaves the cursor after the name. */
static __always_inline void dns_walk_name(struct dns_message *message, __u32 size)
{
	message->cursor = DNS_HEADER_SIZE;
	message->characters = message->label_left = 0;
	message->name_size = size;
	message->is_name_read = false;
	bpf_loop(DNS_MAX_NAME, dns_name_step, &message, 0);
}

static __always_inline __u32 dns_id(const struct dns_message *message)
{
	return read_be16(message->bytes);
}

static __always_inline __u32 dns_flags(const struct dns_message *message)
{
	return read_be16(message->bytes + 2);
}

/* Reads the header and the question. False unless this is a standard query, or its response. */
static __always_inline bool dns_read_question(struct dns_message *message, bool is_response)
{
	if ((dns_flags(message) & (DNS_RESPONSE | DNS_OPCODE)) !=
		    (is_response ? DNS_RESPONSE : 0) ||
	    read_be16(message->bytes + 4) != 1)
		return false;
	message->question = 0xcbf29ce484222325;
	dns_walk_name(message, 0);
	message->question += read_be32(dns_at(message, message->cursor));
	message->cursor += 4;
	return message->is_name_read && message->cursor <= message->size;
}

/* Writes the question's name to `message->key`. Call it last: it spoils the cursor and the hash. */
static __always_inline void dns_copy_name(struct dns_message *message)
{
	__builtin_memset(&message->key.name, 0, sizeof(message->key.name));
	dns_walk_name(message, message->characters);
}

/* Skips one label of a record's name. If that is the last one, reads the record. */
static long dns_record_step(UNUSED __u32 step, struct dns_message **context)
{
	struct dns_message *message = *context;
	const __u8 *at = dns_at(message, message->cursor);
	__u32 type, length;
	__u64 index;

	if (!message->records_left || message->cursor >= message->size ||
	    message->cursor - message->name_start >= DNS_MAX_NAME)
		return LOOP_BREAK;
	if (*at > DNS_MAX_LABEL) {
		__u32 target = read_be16(at) - (DNS_POINTER << 8);

		if (target < DNS_HEADER_SIZE || target >= message->name_start)
			return LOOP_BREAK;
		message->cursor += 2;
	} else {
		message->cursor += 1 + *at;
		if (*at)
			return LOOP_CONTINUE;
	}

	at = dns_at(message, message->cursor);
	type = read_be16(at);
	length = read_be16(at + 8);
	if (message->cursor + DNS_RECORD_FIELDS + length > message->size)
		return LOOP_BREAK;
	if ((type == DNS_TYPE_A || type == DNS_TYPE_AAAA) && read_be16(at + 2) == DNS_CLASS_IN) {
		if (length != (type == DNS_TYPE_A ? 4 : 16))
			return LOOP_BREAK;
		index = message->addresses++;
		barrier_var(index);
		message->offsets[index & (DNS_MAX_ADDRESSES - 1)] = message->cursor;
	}
	message->name_start = message->cursor += DNS_RECORD_FIELDS + length;
	message->records_left--;
	return LOOP_CONTINUE;
}

/* Finds the addresses of the answer section. False if any of its records is malformed. */
static __always_inline bool dns_read_answers(struct dns_message *message)
{
	message->records_left = read_be16(message->bytes + 6);
	message->name_start = message->cursor;
	message->addresses = 0;
	bpf_loop(DNS_MAX_MESSAGE, dns_record_step, &message, 0);
	return !message->records_left;
}

static __always_inline const __u8 *dns_address_record(const struct dns_message *message,
						      __u64 index)
{
	barrier_var(index);
	return dns_at(message, message->offsets[index & (DNS_MAX_ADDRESSES - 1)]);
}

/* In seconds. RFC 2181 says that a TTL with its top bit set counts as 0. */
static __always_inline __u32 dns_record_ttl(const __u8 *record)
{
	return record[4] & 0x80 ? 0 : read_be32(record + 4);
}

/* False for an IPv4-mapped address in an AAAA record, which would be taken for IPv4. */
static __always_inline bool dns_record_address(const __u8 *record, struct address *address)
{
	const volatile __u8 *data = record + DNS_RECORD_FIELDS;

	if (read_be16(record) == DNS_TYPE_A) {
		*address = address_from_ipv4(bpf_htonl(read_be32(record + DNS_RECORD_FIELDS)));
		return true;
	}
#pragma unroll
	for (__u32 i = 0; i < sizeof(*address); i++)
		((volatile __u8 *)address)[i] = data[i];
	return !address_is_ipv4(address);
}
