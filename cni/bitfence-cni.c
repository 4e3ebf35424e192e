/*
 * A chained CNI plugin. It configures nothing: it tells the agent which pod a new veth belongs to,
 * and returns once the pod's rules are in the kernel (see src/agent/cni/server.ts).
 */
#define _GNU_SOURCE

#include <errno.h>
#include <fcntl.h>
#include <jansson.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

#define DEFAULT_SOCKET "/run/bitfence/cni.sock"
#define PATIENCE_SECONDS 30

/* From the CNI specification. */
enum error_code {
	INVALID_ENVIRONMENT = 4,
	UNREADABLE_INPUT = 6,
	INVALID_CONFIGURATION = 7,
	TRY_AGAIN_LATER = 11,
};

static const char *cni_version = "1.1.0";

static void print(const json_t *value)
{
	if (json_dumpf(value, stdout, JSON_COMPACT) || putchar('\n') == EOF || fflush(stdout))
		exit(1);
}

static _Noreturn __attribute__((format(printf, 2, 3))) void fail(enum error_code code,
								 const char *format, ...)
{
	va_list arguments;
	char message[1024];

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	/* The message may quote part of a multi-byte character, and JSON must be UTF-8. */
	if (!json_string(message)) {
		for (char *at = message; *at; at++)
			*at = *at & 0x80 ? '?' : *at;
	}
	print(json_pack("{ss si ss}", "cniVersion", cni_version, "code", code, "msg", message));
	exit(1);
}

static const char *required(const char *variable)
{
	const char *value = getenv(variable);

	if (!value || !*value)
		fail(INVALID_ENVIRONMENT, "%s is not set", variable);
	return value;
}

/* CNI_ARGS is "KEY=value;KEY=value". */
static json_t *argument(const char *key)
{
	size_t length = strlen(key);

	for (const char *at = getenv("CNI_ARGS") ?: ""; *at; at += *at == ';') {
		const char *end = strchrnul(at, ';');

		if (!strncmp(at, key, length) && at[length] == '=') {
			json_t *value = json_stringn(at + length + 1, end - at - length - 1);

			if (!value)
				fail(INVALID_ENVIRONMENT, "CNI_ARGS: %s is not UTF-8", key);
			return value;
		}
		at = end;
	}
	return NULL;
}

/* The addresses of the pod's interface. A result may also list a bridge's. */
static json_t *addresses_in(const json_t *result, const char *interface)
{
	json_t *addresses = json_array(), *ip;
	size_t index;

	json_array_foreach(json_object_get(result, "ips"), index, ip)
	{
		const char *cidr = json_string_value(json_object_get(ip, "address"));
		const json_t *number = json_object_get(ip, "interface");
		const json_t *owner = json_array_get(json_object_get(result, "interfaces"),
						     number ? json_integer_value(number) : -1);
		const char *name = json_string_value(json_object_get(owner, "name"));

		if (cidr && (!name || !strcmp(name, interface)))
			json_array_append_new(addresses, json_stringn(cidr, strcspn(cidr, "/")));
	}
	/* Some plugins list a pod's addresses under the node's end of the veth. */
	if (!json_array_size(addresses) && json_object_get(result, "interfaces"))
		return addresses_in(json_pack("{sO?}", "ips", json_object_get(result, "ips")), "");
	return addresses;
}

static int open_netlink_in(const char *netns)
{
	int home = open("/proc/self/ns/net", O_RDONLY), pod = open(netns, O_RDONLY), netlink;

	if (home < 0 || pod < 0 || setns(pod, CLONE_NEWNET))
		fail(INVALID_ENVIRONMENT, "cannot enter CNI_NETNS: %s", strerror(errno));
	netlink = socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE);
	if (netlink < 0 || setns(home, CLONE_NEWNET))
		fail(TRY_AGAIN_LATER, "cannot look into CNI_NETNS: %s", strerror(errno));
	return netlink;
}

/* The ifindex of the veth's other end, from the kernel: not every plugin's result has it. */
static int peer_of(const char *netns, const char *interface)
{
	struct {
		struct nlmsghdr header;
		struct ifinfomsg link;
		struct rtattr attribute;
		char name[IFNAMSIZ];
	} request = {
		.header = { .nlmsg_len = sizeof(request),
			    .nlmsg_type = RTM_GETLINK,
			    .nlmsg_flags = NLM_F_REQUEST },
		.attribute = { .rta_len = RTA_LENGTH(IFNAMSIZ), .rta_type = IFLA_IFNAME },
	};
	static union {
		struct nlmsghdr header;
		char bytes[32768];
	} answer;
	int netlink = open_netlink_in(netns), left;

	snprintf(request.name, sizeof(request.name), "%s", interface);
	if (send(netlink, &request, sizeof(request), 0) < 0 ||
	    recv(netlink, &answer, sizeof(answer), 0) < (ssize_t)sizeof(answer.header) ||
	    answer.header.nlmsg_type != RTM_NEWLINK)
		fail(INVALID_ENVIRONMENT, "the pod has no interface named as CNI_IFNAME says");

	left = IFLA_PAYLOAD(&answer.header);
	for (struct rtattr *at = IFLA_RTA(NLMSG_DATA(&answer.header)); RTA_OK(at, left);
	     at = RTA_NEXT(at, left)) {
		if (at->rta_type == IFLA_LINK)
			return *(int *)RTA_DATA(at);
	}
	fail(INVALID_CONFIGURATION, "the pod's interface is not a veth, so it cannot be guarded");
}

static json_t *ask(const char *path, const json_t *request)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct timeval patience = { .tv_sec = PATIENCE_SECONDS };
	int agent = socket(AF_UNIX, SOCK_STREAM, 0);
	char *line = NULL;
	int length = asprintf(&line, "%s\n", json_dumps(request, JSON_COMPACT));
	json_t *answer;

	if (strlen(path) >= sizeof(address.sun_path))
		fail(INVALID_CONFIGURATION, "socket: the path is too long");
	strcpy(address.sun_path, path);
	if (agent < 0 || length < 0 ||
	    setsockopt(agent, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) ||
	    setsockopt(agent, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) ||
	    connect(agent, (struct sockaddr *)&address, sizeof(address)) ||
	    send(agent, line, length, MSG_NOSIGNAL) != length)
		fail(TRY_AGAIN_LATER, "the bitfence agent is not ready on this node (%s: %s)", path,
		     strerror(errno));
	answer = json_loadfd(agent, JSON_DISABLE_EOF_CHECK, NULL);
	if (!answer)
		fail(TRY_AGAIN_LATER, "the bitfence agent did not answer");
	return answer;
}

static void admit(const json_t *config, const json_t *result)
{
	const char *path = json_string_value(json_object_get(config, "socket")) ?: DEFAULT_SOCKET;
	const char *interface = required("CNI_IFNAME");
	json_t *namespace = argument("K8S_POD_NAMESPACE"), *name = argument("K8S_POD_NAME");
	json_t *uid = argument("K8S_POD_UID");
	const json_t *answer;

	if (!json_is_object(result))
		fail(INVALID_CONFIGURATION,
		     "bitfence-cni must come after the plugin that makes the veth");
	/* An empty path would name an abstract socket, on which any user may listen. */
	if (!*path)
		fail(INVALID_CONFIGURATION, "socket: the path is empty");
	/* A truncated name could be another interface's. */
	if (strlen(interface) >= IFNAMSIZ)
		fail(INVALID_ENVIRONMENT, "CNI_IFNAME is longer than an interface's name can be");
	if (!namespace || !name)
		fail(INVALID_ENVIRONMENT, "CNI_ARGS lacks K8S_POD_NAMESPACE or K8S_POD_NAME");
	answer = ask(path,
		     json_pack("{so so so* si so}", "namespace", namespace, "name", name, "uid",
			       uid, "ifindex", peer_of(required("CNI_NETNS"), interface),
			       "addresses", addresses_in(result, interface)));
	if (!json_is_true(json_object_get(answer, "admitted")))
		fail(TRY_AGAIN_LATER, "bitfence cannot guard the pod yet: %s",
		     json_string_value(json_object_get(answer, "error")) ?: "no reason given");
}

int main(void)
{
	const char *command = required("CNI_COMMAND");
	json_error_t error;
	const json_t *config = json_loadf(stdin, 0, &error);
	const json_t *result = json_object_get(config, "prevResult");

	cni_version = json_string_value(json_object_get(config, "cniVersion")) ?: cni_version;
	if (!strcmp(command, "VERSION")) {
		print(json_pack("{ss s[sssss]}", "cniVersion", cni_version, "supportedVersions",
				"0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"));
		return 0;
	}
	/*
	 * These commands succeed without the agent: an endpoint is removed with its veth, and a
	 * node must not become unready at each agent restart.
	 */
	if (!strcmp(command, "DEL") || !strcmp(command, "GC") || !strcmp(command, "STATUS") ||
	    !strcmp(command, "CHECK"))
		return 0;
	if (strcmp(command, "ADD"))
		fail(INVALID_ENVIRONMENT, "CNI_COMMAND is not one that this plugin knows");
	if (!config)
		fail(UNREADABLE_INPUT, "line %d of the configuration: %s", error.line, error.text);
	admit(config, result);
	print(result);
	return 0;
}
