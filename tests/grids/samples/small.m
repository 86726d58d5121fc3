function mpc = small
mpc.baseMVA = 100;  % it's the base
%{
mpc.baseMVA = 1;
%}
mpc.bus = [1 3 0 0 0 0 1 1 0 0; 2, 1, 50, 10, 0, 19, 1, 1, 0, 0
    3 1 20 5 0 0 1 1 ...  goes on
    0 0
];
mpc.gen = [1 0 0 Inf -Inf 1.0 200 1 9999];
mpc.branch = [
    1 2 0.01 0.1 0.2 0 0 0 0 0 1;
%   1 3 0.01 0.1 0.2 0 0 0 0 0 1;
    1 2 0.01 0.1 0.2 0 0 0 0 0 0;
    2 3 0 0.05 0 0 0 0 0.95 -4 1;
];
mpc.bus_name = {'50% ]'; 'O''Neil'; 'c'};
