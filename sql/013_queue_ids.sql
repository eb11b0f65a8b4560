-- graphile-worker draws a number for its table of task names whenever a task is added, and throws it away unless the
-- name is new. After 2^31 tasks it could add no more. The numbers now go round, by way of the negative ones, where no
-- name has its id.
alter table graphile_worker._private_tasks alter column id set minvalue -2147483648 set cycle;
