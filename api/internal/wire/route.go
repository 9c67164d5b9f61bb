package wire

import "time"

// RouteHeader asks for a hint in a request, where it holds the index of a check. In a reply it holds the hint,
// or RouteClosed. It is a header, since earlier releases ignore those, and refuse a field that they do not know.
const RouteHeader = "Natslimit-Route"

// RouteClosed says that the node is about to give up its direct subjects.
const RouteClosed = "closed"

// RouteTerm is for how long a reply on a direct subject vouches for that subject, from when its request was sent.
// A node that stops keeps the subject until all that it has vouched for has run out.
const RouteTerm = 500 * time.Millisecond

// RoutedSubjects lists the subjects that have a direct form. None is there for what a client's permissions
// usually withhold, so one wildcard may grant them all.
var RoutedSubjects = [...]string{AllowSubject, ReserveSubject, SettleSubject, RenewSubject}

// DirectSubjects is what all direct subjects have after the prefix.
const DirectSubjects = ".to."

// DirectSubject returns the form of a subject that only one node answers. Like the subject, it follows the prefix.
func DirectSubject(node, subject string) string { return DirectSubjects + node + subject }
